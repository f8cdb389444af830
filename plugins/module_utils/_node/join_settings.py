"""Give a node a token and a server to join, wherever it has those settings, or in drop-ins if it has none."""

from __future__ import annotations

import json
import stat
import typing as t

from .._errors import NodeError
from .._tokens.token_formats import Token, k10, k10_bootstrap
from .find_k3s_service import Node, discover
from .rewrite_token import set_token


def give_token(node: Node, token: Token, stale: t.Collection[str], *, joins: bool) -> Node:
    """To join, a server needs more than the token file in its data directory."""
    if node.token and not (joins and node.token.origin == "data-dir"):
        set_token(node, token.secret, stale=stale, ca_hash=token.ca_hash)
        return discover(node.machine, node.service.name)
    user = "server" if node.role == "server" else "node"
    text = k10_bootstrap(token.ca_hash, token.secret) if token.id else k10(token.ca_hash, token.secret, user)
    return _write(node, "token", text, {_drop_in(node, "token"): _line("token", text)})


def set_server(node: Node, url: str | None) -> Node:
    """None only takes back the drop-in that an earlier call wrote."""
    given, path = node.configuration.winner("server"), _drop_in(node, "server")
    if url is None:
        node.machine.remove(path)
        return discover(node.machine, node.service.name)
    if given is None:
        return _write(node, "server", url, {path: _line("server", url)}, mode=0o644)
    edits = given.value.edits(0, url)
    source, status = edits[0].source, node.machine.stat(edits[0].source.path)
    contents = {source.path: source.edited([edit for edit in edits if edit.source is source])}
    return _write(node, "server", url, contents, mode=stat.S_IMODE(status.st_mode) if status else None)


def _drop_in(node: Node, name: str) -> str:
    return f"{node.configuration.config_file}.d/zz-k3stoken-{name}.yaml"


def _line(name: str, value: str) -> bytes:
    return f"{name}: {json.dumps(value, ensure_ascii=False)}\n".encode()


def _write(node: Node, name: str, value: str, contents: t.Mapping[str, bytes], mode: int | None = None) -> Node:
    if discover(node.machine.with_drafts(contents), node.service.name).setting(name) != value:
        raise NodeError(
            f"This node's {name} cannot be set: another mention of it, perhaps an empty one, would win",
            f"Leave one `{name}` in its configuration, on a line of its own, then run again.",
        )
    node.machine.write_all(contents, mode=mode)
    return discover(node.machine, node.service.name)
