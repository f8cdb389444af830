"""The steps of a restore that run on a server, under the cluster lock."""

from __future__ import annotations

from ..._clock import Timeouts
from ..._facts.revocation_state import is_unfinished
from ..._server.checkpoint_files import read_restore_state, read_revocation, save_restore_stage, save_revocation
from ..._server.server import Server
from ..._steps.restore import (
    DeleteNodePasswords,
    MoveDatastoreAside,
    RejoinServer,
    ResetFromSnapshot,
    StartFirstServer,
    StopServer,
    UnpackSnapshot,
)
from ..._steps.step import Step
from ..outcome import Outcome


def restore_step(server: Server, step: Step, timeouts: Timeouts, transfer_folder: str | None) -> Outcome:
    if isinstance(step, UnpackSnapshot):
        from .snapshot_sources import stage

        return stage(server, step, transfer_folder)
    if isinstance(step, StopServer):
        from .stop_and_keep_data import stop_for_restore

        return stop_for_restore(server, step.restore, timeouts)
    if isinstance(step, MoveDatastoreAside):
        from .stop_and_keep_data import keep_what_is_replaced

        return keep_what_is_replaced(server, timeouts)
    if isinstance(step, ResetFromSnapshot):
        from .cluster_reset import reset

        return reset(server, timeouts)
    if isinstance(step, StartFirstServer):
        from .start_first_server import revive

        return revive(server, step, timeouts)
    if isinstance(step, RejoinServer):
        from .rejoin_server import rejoin

        return rejoin(server, step, timeouts)
    if isinstance(step, DeleteNodePasswords):
        dropped = set(step.nodes).intersection(server.nodes.with_passwords())
        for name in dropped:
            server.nodes.forget_password(name)
        return Outcome(bool(dropped), f"dropped {len(dropped)} node password(s)")
    state, revocation = read_restore_state(server), read_revocation(server)
    if revocation and is_unfinished(revocation):  # The restore has given it up. Who was put out stays out.
        from ..revoke.old_credentials import drop_samples

        drop_samples(server)
        save_revocation(server, revocation, "done")
    if state and state["stage"] != "done":
        save_restore_stage(server, state, "done")
    return Outcome(True, "restored")
