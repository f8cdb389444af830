"""From a user's options to a restore's plan. This is where the snapshot is opened, and secrets become fingerprints."""

from __future__ import annotations

import hashlib
import os
import typing as t

from .._errors import InputError, RefusedError
from .._facts.restore_facts import SnapshotContents, found_at
from .._facts.restore_state import last_restore
from .._facts.typed_data import parse
from .._plans.host_questions import Questions
from .._plans.plan import Plan
from .._plans.restore.choose_snapshot import choose_snapshot
from .._plans.restore.plan_restore import plan_restore, resumable
from .._plans.restore.refusals import fleet_refusals
from .._plans.restore.request import ON_CONTROLLER, ChosenSnapshot, OpenedSnapshot, RestoreHosts, RestoreRequest
from .._plans.shared.keyring_update import holders_of
from .._plans.shared.old_pods import ask_old_pod_count
from .._snapshots.snapshot_contents import contents_of
from .._steps.restore_steps import InspectSnapshot, ReadAllTokens
from .._steps.step import Step
from .._tokens import bootstrap_data
from .._tokens.ca_file_names import CLIENT_CA, SERVER_CA
from .._tokens.ca_hash import ca_hash
from .._tokens.certificates import id_of, parse_certificates
from .._tokens.token_formats import fingerprint, parse_token
from .prepare_join import bootstrap_tokens_for
from .run_owner import RunOwner


def prepare_restore(
    hosts: RestoreHosts,
    request: RestoreRequest,
    token: object,
    owner: RunOwner,
    questions: Questions,
    revealed: t.Mapping[str, str],
) -> tuple[Plan, dict[str, str]]:
    """The plan, and by name all the secrets that it needs."""
    fleet, passwords = hosts.fleet, dict(revealed)
    run = owner.begin(fleet.locks.values())
    if refusals := list(map(str, fleet_refusals(hosts, request, run))):
        return Plan(run.holder["run"], refusals=refusals), {}
    if request.snapshot and request.file:
        raise InputError("Both k3stoken_snapshot and k3stoken_snapshot_src are set", "Give one of them.")
    if request.asked and fleet.is_external:
        raise InputError(
            "The datastore is external, so a snapshot is its owner's to put in place",
            "Restore it with the database's own tools, then run this with no snapshot.",
        )
    request = request._replace(token=_given(token, fleet.known, passwords))

    def ask(host: str, kind: t.Callable[..., Step], *first: str) -> object:
        reply = questions.ask(host, kind(*first, fleet.nodes[host]["role"], hosts.configs.get(host, {})))
        if reply.problem:
            raise RefusedError(f"{' '.join(first) or 'The keyring'} cannot be read on {host}", reply.problem)
        return reply.answer

    choice, contents = None, None
    if not resumable(fleet, request) and not fleet.is_external:
        choice = _on_controller(request.file) if request.file else choose_snapshot(hosts, request)
        contents = None if request.file else ask(choice.holder, InspectSnapshot, choice.found["place"])
    inspected = [server for server in fleet.servers if choice and not request.file and server.host == choice.holder]
    for host in holders_of(fleet, set(fleet.known).difference(*(server.control["known"] for server in inspected))):
        ask(host, ReadAllTokens)
    if request.fleet.restart_pods and last_restore(fleet):  # The same command again may have only the pods left.
        request = request._replace(fleet=request.fleet._replace(old_pods=ask_old_pod_count(fleet, questions)))
    if questions.open:
        return Plan(run.holder["run"]), {}
    opened = None
    if choice:
        opened = _open(
            choice, contents_of(request.file) if request.file else parse(SnapshotContents, contents), passwords
        )
    plan = plan_restore(hosts, request, opened, run)
    return plan, {**passwords, **bootstrap_tokens_for(plan)}


def _given(token: object, known: t.Collection[str], passwords: dict[str, str]) -> str | None:
    if token is None:
        return None
    if not isinstance(token, str):
        raise InputError("The snapshot's token is not text: YAML read it as another type", "Put it in quotes.")
    if token in known:
        return str(token)
    parsed = parse_token(token.strip())
    if parsed.kind == "bootstrap":
        raise InputError("A bootstrap token opens no snapshot", "Give the server token of its time.")
    passwords[parsed.fingerprint] = parsed.secret
    return parsed.fingerprint


def _on_controller(path: str) -> ChosenSnapshot:
    if not os.path.isfile(path):
        raise InputError(f"{path} is no file on the controller", "For one on a server, use k3stoken_snapshot.")
    if os.path.exists(f"{path}-wal") and os.path.getsize(f"{path}-wal"):
        raise InputError(f"{path} has a log beside it, and only one file can be sent", "Zip the two, and give that.")
    return ChosenSnapshot(ON_CONTROLLER, found_at(path, os.path.getmtime(path)))


def _open(choice: ChosenSnapshot, contents: SnapshotContents, passwords: dict[str, str]) -> OpenedSnapshot:
    """k3s moves the datastore away before it looks at the token, so we prove that first."""
    token, *others = sorted(contents["sealed"])
    if others:
        raise RefusedError(
            f"The snapshot was taken in the middle of a rotation: it has the keys {', '.join([token, *others])}",
            "Use the one before or after it.",
        )
    if token not in passwords:
        raise RefusedError(
            f"The snapshot needs the token {token}, which no server's keyring has and which was not given",
            "Give it as k3stoken_snapshot_token, or with --token-file. It was in server/token at that time.",
        )
    files = bootstrap_data.decrypt(passwords[token], contents["sealed"][token].encode("ascii", "replace")) or {}
    if not files.keys() >= {f"{SERVER_CA}.crt", f"{CLIENT_CA}.crt", bootstrap_data.PASSWD}:
        raise RefusedError(f"The token {token} does not open the snapshot's damaged keys", "Use another snapshot.")
    ca = files[f"{SERVER_CA}.crt"].content
    users = bootstrap_data.parse_passwd(files[bootstrap_data.PASSWD].content)
    separate = users.get("node") if users.get("node") != users.get("server") else None
    if separate:
        passwords[fingerprint(separate)] = separate
    return OpenedSnapshot(
        choice=choice,
        contents=contents,
        token=token,
        agent_token=fingerprint(separate) if separate else None,
        ca_hash=ca_hash(ca),
        ca_digest=hashlib.sha256(ca).hexdigest(),
        client_ca=id_of(parse_certificates(files[f"{CLIENT_CA}.crt"].content)[0]),
        encrypted="cred/encryption-config.json" in files,
    )
