"""A server's note of how far a restore has come on it. A rerun, from any controller, goes on from there."""

from __future__ import annotations

import json

from .._errors import InputError, NodeError
from .._facts.parsing import parse
from .._facts.survey import Progress
from .server import Server

_NAME, _FORMAT = "k3stoken/restore.json", 1


def read_progress(server: Server) -> Progress | None:
    content = server.read(_NAME)
    if content is None:
        return None
    try:
        document = json.loads(content)
        if document["format"] > _FORMAT:
            raise NodeError(f"A newer k3stoken wrote {server.path(_NAME)}", "Upgrade k3stoken.")
        return parse(Progress, document)
    except (ValueError, KeyError, TypeError, RecursionError, InputError):
        raise NodeError(
            f"The note {server.path(_NAME)} is damaged", "If no restore is half done, remove it. Else copy a peer's."
        ) from None


def note_stage(server: Server, progress: Progress, stage: str) -> None:
    progress["stage"], progress["since"] = stage, server.clock.now()
    server.node.machine.write(server.path(_NAME), json.dumps({"format": _FORMAT, **progress}, indent=2).encode())


def own_progress(server: Server) -> Progress:
    progress = read_progress(server)
    if progress is None:
        raise NodeError(f"{server.path(_NAME)} is gone", "Run again.")
    return progress
