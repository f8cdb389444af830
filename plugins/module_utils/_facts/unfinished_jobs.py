"""The checkpoints of a cluster's unfinished jobs, in the order in which they must be finished."""

from __future__ import annotations

import typing as t

from .._advised_commands import SYNC, JobCommand
from . import keyring
from .checkpoint import Checkpoint, CheckpointFormat
from .encryption import KEY_ROTATION_FORMAT
from .fleet import Fleet
from .node_tokens import NODE_TOKENS_FORMAT
from .renewal_state import RENEW_FORMAT
from .restore_state import RESTORE_FORMAT, manual_reset, unfinished_restore
from .revocation_state import REVOKE_FORMAT, REVOKED_KEYS_FORMAT
from .token_backup import TOKEN_BACKUP_FORMAT

CHECKPOINT_FORMATS: tuple[CheckpointFormat[t.Any], ...] = (
    RESTORE_FORMAT,
    REVOKE_FORMAT,
    RENEW_FORMAT,
    KEY_ROTATION_FORMAT,
    REVOKED_KEYS_FORMAT,
    NODE_TOKENS_FORMAT,
    TOKEN_BACKUP_FORMAT,
)


def stored_checkpoints(servers: t.Sequence[t.Mapping[str, object]]) -> list[Checkpoint]:
    return [found for each in CHECKPOINT_FORMATS if (found := each.unfinished(each.states_in(servers)))]


def unfinished_jobs(fleet: Fleet) -> list[Checkpoint]:
    """A reset by hand shows only in etcd's members, and a rotation only in the keyring."""
    found = stored_checkpoints(fleet.checkpoints)
    if manual_reset(fleet) and not unfinished_restore(fleet):
        found.insert(0, Checkpoint("reset", "reset", "A reset of the cluster", None, SYNC))
    pending = keyring.find(fleet.keyring, "server", "pending") or keyring.find(fleet.keyring, "agent", "pending")
    if pending:
        subject = f"A rotation of the {pending['role']} token to {pending['fingerprint']}"
        finish = JobCommand("rotate", {"rotate": "agent"} if pending["role"] == "agent" else {})
        found.append(Checkpoint("rotate", pending["state"], subject, pending["created"], finish))
    return sorted(found, key=lambda checkpoint: not checkpoint.stops_other_jobs)
