"""Begin and end a revocation in a server's checkpoint."""

from __future__ import annotations

from ..._facts.revocation_state import REVOKE_FORMAT
from ..._server.checkpoint_files import checkpoint_file, save_revocation
from ..._steps.revoke_steps import MarkRevocationDone, RecordRevocation
from ..step_context import StepContext
from ..step_outcome import Outcome
from .old_credentials import keep_old_credentials, old_credentials_file


def record_revocation(context: StepContext, step: RecordRevocation) -> Outcome:
    recorded = checkpoint_file(context.server, REVOKE_FORMAT).read()
    if recorded and recorded["id"] == step.revocation["id"]:
        return Outcome(False, "recorded before")
    keep_old_credentials(context.server, step.revocation)
    save_revocation(context.server, step.revocation, "begun")
    return Outcome(True, "recorded")


def mark_revocation_done(context: StepContext, step: MarkRevocationDone) -> Outcome:
    server = context.server
    save_revocation(server, checkpoint_file(server, REVOKE_FORMAT).read_existing(), "done")
    old_credentials_file(server).remove()
    return Outcome(True, "revoked")
