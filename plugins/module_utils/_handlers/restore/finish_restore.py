"""The steps of a restore that need the API to be back."""

from __future__ import annotations

from ..._facts.restore_state import RESTORE_FORMAT
from ..._facts.revocation_state import REVOKE_FORMAT, is_unfinished
from ..._server.checkpoint_files import checkpoint_file, save_restore_stage, save_revocation
from ..._steps.restore_steps import DeleteNodePasswords, MarkRestoreDone
from ..revoke.old_credentials import old_credentials_file
from ..step_context import StepContext
from ..step_outcome import Outcome


def delete_node_passwords(context: StepContext, step: DeleteNodePasswords) -> Outcome:
    nodes = context.server.nodes
    deleted = set(step.nodes).intersection(nodes.with_passwords())
    for name in deleted:
        nodes.delete_password(name)
    return Outcome(bool(deleted), f"dropped {len(deleted)} node password(s)")


def mark_restore_done(context: StepContext, step: MarkRestoreDone) -> Outcome:
    server = context.server
    state, revocation = checkpoint_file(server, RESTORE_FORMAT).read(), checkpoint_file(server, REVOKE_FORMAT).read()
    if revocation and is_unfinished(revocation):  # The restore has given it up. The revoked nodes stay revoked.
        old_credentials_file(server).remove()
        save_revocation(server, revocation, "done")
    if state and state["stage"] != "done":
        save_restore_stage(server, state, "done")
    return Outcome(True, "restored")
