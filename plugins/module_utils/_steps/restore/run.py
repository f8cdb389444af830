"""The steps of a restore that run on a server, under the cluster lock."""

from __future__ import annotations

from ..._clock import Patience
from ..._facts import steps
from ..._facts.revocations import is_unfinished
from ..._server.notes import note_revocation, note_stage, read_progress, read_revocation
from ..._server.server import Server
from ..outcome import Outcome


def restore_step(server: Server, step: steps.Step, patience: Patience, exchange: str | None) -> Outcome:
    if isinstance(step, steps.Stage):
        from .sources import stage

        return stage(server, step, exchange)
    if isinstance(step, steps.StopServer):
        from .stop import stop_for_restore

        return stop_for_restore(server, step.journal, patience)
    if isinstance(step, steps.SetDataAside):
        from .stop import keep_what_is_replaced

        return keep_what_is_replaced(server, patience)
    if isinstance(step, steps.Reset):
        from .reset import reset

        return reset(server, patience)
    if isinstance(step, steps.Revive):
        from .revive import revive

        return revive(server, step, patience)
    if isinstance(step, steps.Rejoin):
        from .rejoin import rejoin

        return rejoin(server, step, patience)
    if isinstance(step, steps.Admit):
        dropped = set(step.nodes).intersection(server.nodes.with_passwords())
        for name in dropped:
            server.nodes.forget_password(name)
        return Outcome(bool(dropped), f"dropped {len(dropped)} node password(s)")
    progress, revocation = read_progress(server), read_revocation(server)
    if revocation and is_unfinished(revocation):  # The restore has given it up. Who was put out stays out.
        from ..revoke.proof import drop_samples

        drop_samples(server)
        note_revocation(server, revocation, "done")
    if progress and progress["stage"] != "done":
        note_stage(server, progress, "done")
    return Outcome(True, "restored")
