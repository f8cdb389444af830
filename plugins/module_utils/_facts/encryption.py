"""How far the rotation of the key that encrypts Secrets has come, and its checkpoint."""

from __future__ import annotations

import typing as t

from .._advised_commands import JobCommand
from .._tokens.timestamps import timestamp
from .checkpoint import Checkpoint, CheckpointFormat
from .survey import EncryptionKey

ROTATE_KEY = JobCommand("rotate", {"rotate": "encryption-key"})

# k3s's names, in order: no new key yet, a new key that only reads, a new key that also writes, and no old key.
KeyStage = t.Literal["start", "prepare", "rotate", "reencrypt_finished"]
KEY_STAGES: tuple[KeyStage, ...] = t.get_args(KeyStage)
START: t.Final = "start"
PREPARED: t.Final = "prepare"
ACTIVATED: t.Final = "rotate"
FINISHED: t.Final = "reencrypt_finished"
REWRITING = ("reencrypt_request", "reencrypt_active")  # These show only on a Node, and never in the state file.


class KeyRotation(t.TypedDict):
    since: float
    old: list[str]  # The ids of the keys to replace.


def stage_of(keys: t.Sequence[EncryptionKey], old: t.Collection[str]) -> KeyStage:
    is_old = [key["id"] in old for key in keys]
    if all(is_old):
        return START
    if is_old[0]:
        return PREPARED
    return ACTIVATED if any(is_old) else FINISHED


def secret_name(key_id: str) -> str:
    """Under which a key is sent from one server to another."""
    return f"encryption-key-{key_id}"


def _unfinished(rotations: list[KeyRotation]) -> Checkpoint | None:
    """Other jobs must wait, since they save one server's files over the datastore's."""
    if not rotations:
        return None
    begun = timestamp(max(rotation["since"] for rotation in rotations))
    return Checkpoint("encryption-key", "begun", "A rotation of the encryption key", begun, ROTATE_KEY)


KEY_ROTATION_FORMAT = CheckpointFormat("encryption-key", KeyRotation, _unfinished)
