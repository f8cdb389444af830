"""A server's lock, its keyring, and the secrets that it is asked for."""

from __future__ import annotations

import contextlib
import typing as t

from ..._errors import ClusterError, NodeError, RefusedError
from ..._server.server import Server
from ..._steps.shared import ReadSecrets, RecordTokensInKeyring, TakeClusterLock
from ..outcome import Outcome


def lock(server: Server, step: TakeClusterLock) -> Outcome:
    server.lock.check_free([step.holder["run"], *step.replaces])
    if server.keyring.facts["generation"] > step.generation or _has_grown(server, step.members):
        raise RefusedError("Another run changed the cluster after this one had looked at it", "Run again.")
    server.lock.acquire(step.holder, step.seconds)
    return Outcome(True, f"locked by run {step.holder['run']}")


def _has_grown(server: Server, known: list[int]) -> bool:
    with contextlib.suppress(ClusterError):
        members = server.supervisor.members(server.passwd().get("server", "")) if known else []
        return any(member["id"] not in known for member in members)
    return False


def unlock(server: Server, run: str) -> Outcome:
    if not server.lock.is_held_by(run):
        return Outcome(False, "not locked by this run")
    server.lock.release()
    return Outcome(True, "unlocked")


def record(server: Server, step: RecordTokensInKeyring, passwords: t.Mapping[str, str]) -> Outcome:
    changed = server.keyring.save(step.keyring, {**passwords, **server.passwords()})
    return Outcome(changed, f"{server.keyring.path} holds {len(server.keyring.passwords)} token(s)")


def reveal(server: Server, step: ReadSecrets) -> Outcome:
    held = server.passwords()
    if not held.keys() >= set(step.secrets):
        from ..._server.settings_to_inherit import ServerSetup

        held.update(ServerSetup(server.node).secrets)
    missing = [name for name in step.secrets if name not in held]
    if missing:
        raise NodeError(f"This server no longer has {', '.join(missing)}", "Run again.")
    return Outcome(False, "read", passwords={name: held[name] for name in step.secrets})
