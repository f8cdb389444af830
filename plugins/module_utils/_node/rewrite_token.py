"""Put another password in a node's files, and change nothing else."""

from __future__ import annotations

import typing as t

from .._errors import NodeError
from .._tokens.token_formats import BOOTSTRAP_TOKEN, fingerprint
from .files_and_commands import Machine
from .find_k3s_service import Credential, Node, discover
from .syntax.text_with_origin import Edit


class Change(t.NamedTuple):
    path: str
    before: str  # Fingerprints.
    after: str
    tightened: bool
    rehashed: bool = False


def set_token(
    node: Node,
    password: str,
    *,
    key: str = "token",
    stale: t.Collection[str] = (),
    ca_hash: str | None = None,
    check: bool = False,
) -> list[Change]:
    """Rewrite the source that k3s uses, and shadowed copies of its token or of a stale one.

    Those that have a CA hash get `ca_hash`, if one is given.
    """
    used = _used(node, key)
    if used is None:
        raise NodeError(f"No {key} is configured on this node", f"Add one to {node.configuration.config_file}.")
    replaced = {used.token.fingerprint, *stale}
    copies = [copy for copy in node.shadowed if copy.key == key and copy.token.fingerprint in replaced]
    due = [
        credential
        for credential in (used, *copies)
        if credential.token.secret != password or _is_stale(credential, ca_hash)
    ]
    shown = password[:6] if _is_bootstrap(password) else fingerprint(password)
    changes = [
        Change(
            each.path, each.token.fingerprint, shown, node.machine.others_can_read(each.path), _is_stale(each, ca_hash)
        )
        for each in due
    ]
    edits = [edit for credential in due for edit in _edits(node, credential, password, ca_hash)]
    if edits:
        _apply(node, edits, key, password, check=check)
    return list(dict.fromkeys(changes))


def _used(node: Node, key: str) -> Credential | None:
    return node.token if key == "token" else node.agent_token


def _is_stale(credential: Credential, ca_hash: str | None) -> bool:
    return bool(ca_hash) and credential.token.ca_hash not in ("", ca_hash)


def _edits(node: Node, credential: Credential, password: str, ca_hash: str | None) -> list[Edit]:
    token = credential.token
    same_kind = (token.kind == "bootstrap") == _is_bootstrap(password)
    # Behind the CA hash, a password has a user and a bootstrap token has none.
    user = "" if _is_bootstrap(password) else "server:" if node.role == "server" else "node:"
    if _is_stale(credential, ca_hash):
        user = token.prefix.partition("::")[2] if same_kind else user
        return credential.value.edits(len("K10"), f"{ca_hash}::{user}{password}")
    if not token.is_k10 or same_kind:
        return credential.value.edits(len(token.prefix), password)
    return credential.value.edits(token.prefix.find("::") + 2 if "::" in token.prefix else len("K10"), user + password)


def _is_bootstrap(secret: str) -> bool:
    return bool(BOOTSTRAP_TOKEN.fullmatch(secret))


def _apply(node: Node, edits: list[Edit], key: str, password: str, *, check: bool) -> None:
    machine = node.machine
    by_file: dict[str, list[Edit]] = {}
    for edit in edits:
        by_file.setdefault(machine.resolve(edit.source.path), []).append(edit)
    contents = {each[0].source.path: each[0].source.edited(each) for each in by_file.values()}
    for path in contents:
        machine.check_writable(path)
    _compare(node, machine.with_drafts(contents), key, password, "would not be read as meant, and was left as it is")
    if not check:
        machine.write_all(contents)
        _compare(node, machine, key, password, "was rewritten, but reads back differently")


def _compare(before: Node, machine: Machine, key: str, password: str, otherwise: str) -> None:
    try:
        after = discover(machine, before.service.name)
        used = _used(after, key)
        if used and used.token.secret == password and everything_but(after, key) == everything_but(before, key):
            return
    except NodeError:
        pass
    raise t.cast("Credential", _used(before, key)).value.error(
        f"the {key} {otherwise}", "Another setting may share its value. Give it a line of its own, then run again."
    )


def everything_but(node: Node, key: str) -> object:
    other = _used(node, "agent-token" if key == "token" else "token")
    return node.configuration.apart_from(key), other and other.token
