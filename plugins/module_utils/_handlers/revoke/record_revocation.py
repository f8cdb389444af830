"""Begin and end a revocation in a server's checkpoint."""

from __future__ import annotations

from ..._facts.revocation_state import REVOKE_FORMAT, REVOKED_KEYS_FORMAT, Revocation
from ..._server.checkpoint_files import checkpoint_file, save_revocation
from ..._server.k3s_server import Server
from ..._steps.revoke_steps import MarkRevocationDone, RecordRevocation, RecordRevokedKeys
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


def record_revoked_keys(context: StepContext, step: RecordRevokedKeys) -> Outcome:
    checkpoint_file(context.server, REVOKED_KEYS_FORMAT).write(step.keys)
    return Outcome(True, f"noted {len(step.keys['key_ids'])} key(s) to replace")


def mark_revocation_done(context: StepContext, step: MarkRevocationDone) -> Outcome:
    end_revocation(context.server, checkpoint_file(context.server, REVOKE_FORMAT).read_existing())
    return Outcome(True, "revoked")


def end_revocation(server: Server, revocation: Revocation) -> None:
    """The record of the keys stays, empty: without it, a rerun would take the new keys for old ones."""
    save_revocation(server, revocation, "done")
    old_credentials_file(server).remove()
    checkpoint_file(server, REVOKED_KEYS_FORMAT).write({"id": revocation["id"], "key_ids": [], "stored_files": []})
