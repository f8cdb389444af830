"""The checkpoints in a server's own folder."""

from __future__ import annotations

from .._facts.checkpoint import CheckpointFormat, State
from .._facts.restore_state import RESTORE_FORMAT, RestoreStage, RestoreState
from .._facts.revocation_state import REVOKE_FORMAT, Revocation, RevokeStage
from .._facts.unfinished_jobs import CHECKPOINT_FORMATS
from .._node.checkpoint_file import CheckpointFile
from .k3s_server import Server


def checkpoint_file(server: Server, kind: CheckpointFormat[State]) -> CheckpointFile[State]:
    return CheckpointFile(server.node.machine, server.path(f"k3stoken/{kind.job}.json"), kind.state)


def read_checkpoints(server: Server) -> dict[str, object]:
    return {kind.job: state for kind in CHECKPOINT_FORMATS if (state := checkpoint_file(server, kind).read())}


def save_restore_stage(server: Server, state: RestoreState, stage: RestoreStage) -> None:
    state["stage"], state["since"] = stage, server.clock.now()
    checkpoint_file(server, RESTORE_FORMAT).write(state)


def save_revocation(server: Server, revocation: Revocation, stage: RevokeStage) -> None:
    checkpoint_file(server, REVOKE_FORMAT).write({**revocation, "stage": stage})
