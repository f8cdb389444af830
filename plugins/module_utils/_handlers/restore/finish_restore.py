"""End a restore, and with it any job that was half done on the data that it has replaced."""

from __future__ import annotations

from ..._facts.encryption import KEY_ROTATION_FORMAT
from ..._facts.restore_state import RESTORE_FORMAT
from ..._facts.revocation_state import REVOKE_FORMAT, is_unfinished
from ..._server.checkpoint_files import checkpoint_file, save_restore_stage
from ..._steps.restore_steps import MarkRestoreDone
from ..revoke.record_revocation import end_revocation
from ..step_context import StepContext
from ..step_outcome import Outcome


def mark_restore_done(context: StepContext, step: MarkRestoreDone) -> Outcome:
    server = context.server
    state, revocation = checkpoint_file(server, RESTORE_FORMAT).read(), checkpoint_file(server, REVOKE_FORMAT).read()
    if revocation and is_unfinished(revocation):  # The restore has given it up. The revoked nodes stay revoked.
        end_revocation(server, revocation)
    checkpoint_file(server, KEY_ROTATION_FORMAT).remove()
    if state and state["stage"] != "done":
        save_restore_stage(server, state, "done")
    return Outcome(True, "restored")
