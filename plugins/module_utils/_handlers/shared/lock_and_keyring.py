"""A server's lock, its keyring, and the secrets that it is asked for."""

from __future__ import annotations

import contextlib

from ..._errors import ClusterError, NodeError, RefusedError
from ..._server.encryption_files import keys_to_send
from ..._server.k3s_server import Server
from ..._server.settings_to_inherit import ServerSetup
from ..._steps.shared_steps import FetchServerTokens, RecordTokensInKeyring, ReleaseClusterLock, TakeClusterLock
from ..step_context import StepContext
from ..step_outcome import Outcome


def take_cluster_lock(context: StepContext, step: TakeClusterLock) -> Outcome:
    server = context.server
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


def release_cluster_lock(context: StepContext, step: ReleaseClusterLock) -> Outcome:
    server = context.server
    if not server.lock.is_held_by(context.run):
        return Outcome(False, "not locked by this run")
    server.lock.release()
    return Outcome(True, "unlocked")


def record_tokens(context: StepContext, step: RecordTokensInKeyring) -> Outcome:
    server = context.server
    changed = server.keyring.save(step.keyring, {**context.secrets, **server.passwords()})
    return Outcome(changed, f"{server.keyring.path} holds {len(server.keyring.passwords)} token(s)")


def fetch_server_tokens(context: StepContext, step: FetchServerTokens) -> Outcome:
    server = context.server
    held = server.passwords()
    if not held.keys() >= set(step.secrets):
        held.update({**ServerSetup(server.node).secrets, **keys_to_send(server)})
    missing = [name for name in step.secrets if name not in held]
    if missing:
        raise NodeError(f"This server no longer has {', '.join(missing)}", "Run again.")
    return Outcome(False, "read", passwords={name: held[name] for name in step.secrets})
