"""A server's notes of how far a job has come on it. A rerun, from any controller, goes on from there."""

from __future__ import annotations

import json
import typing as t

from .._errors import InputError, NodeError
from .._facts.survey import RestoreState, Revocation
from .._facts.typed_data import Kind, parse
from .server import Server

_FORMAT = 1
_RESTORE, _REVOKE = "k3stoken/restore.json", "k3stoken/revoke.json"


def read_note(server: Server, name: str, kind: type[Kind]) -> Kind | None:
    content = server.read(name)
    if content is None:
        return None
    try:
        document = json.loads(content)
        if document["format"] > _FORMAT:
            raise NodeError(f"A newer k3stoken wrote {server.path(name)}", "Upgrade k3stoken.")
        return parse(kind, document)
    except (ValueError, KeyError, TypeError, RecursionError, InputError):
        raise NodeError(
            f"The note {server.path(name)} is damaged", "Copy a peer's. If its job is not half done, you may remove it."
        ) from None


def write_note(server: Server, name: str, note: t.Mapping[str, object]) -> None:
    server.node.machine.write(server.path(name), json.dumps({"format": _FORMAT, **note}, indent=2).encode())


def read_restore_state(server: Server) -> RestoreState | None:
    return read_note(server, _RESTORE, RestoreState)


def save_restore_stage(server: Server, state: RestoreState, stage: str) -> None:
    state["stage"], state["since"] = stage, server.clock.now()
    write_note(server, _RESTORE, state)


def own_restore_state(server: Server) -> RestoreState:
    return _present(server, _RESTORE, read_restore_state(server))


def read_revocation(server: Server) -> Revocation | None:
    return read_note(server, _REVOKE, Revocation)


def own_revocation(server: Server) -> Revocation:
    return _present(server, _REVOKE, read_revocation(server))


def save_revocation(server: Server, revocation: Revocation, stage: str) -> None:
    write_note(server, _REVOKE, {**revocation, "stage": stage})


def _present(server: Server, name: str, note: Kind | None) -> Kind:
    if note is None:
        raise NodeError(f"{server.path(name)} is gone", "Run again.")
    return note
