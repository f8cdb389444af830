"""The steps that replace the key that encrypts Secrets. `old` has the ids of the keys to replace."""

from __future__ import annotations

import dataclasses
import typing as t

from .._facts.encryption import KeyRotation, KeyStage
from .phases import Phase
from .shared_steps import RestartOptions
from .step import Access, Grouping, Step, Traits


@dataclasses.dataclass
class RecordKeyRotation(Step):
    traits = Traits(Phase.ENCRYPT, "server", Access.NEEDS_LOCK, "to record the rotation")

    rotation: KeyRotation


@dataclasses.dataclass
class SaveEncryptionConfig(Step):
    """After a stage that was cut short: saves this server's configuration, so that its peers can take it."""

    traits = Traits(Phase.ENCRYPT, "server", Access.NEEDS_LOCK, "to save its encryption configuration")

    old: list[str]
    keep: list[str]  # The secrets with the old keys that a server may still write with. They are put back if missing.


@dataclasses.dataclass
class AddEncryptionKey(Step):
    """k3s's stage `prepare`."""

    traits = Traits(Phase.ENCRYPT, "server", Access.NEEDS_LOCK, "to add the new key")

    old: list[str]


@dataclasses.dataclass
class ActivateEncryptionKey(Step):
    """k3s's stage `rotate`."""

    traits = Traits(Phase.ENCRYPT, "server", Access.NEEDS_LOCK, "to make the new key the active key")

    old: list[str]


@dataclasses.dataclass
class ReencryptSecrets(Step):
    """k3s's stage `reencrypt`, which ends by dropping the old key."""

    traits = Traits(Phase.ENCRYPT, "server", Access.NEEDS_LOCK, "to write every Secret again", timeouts=2)

    old: list[str]


@dataclasses.dataclass
class RotateEncryptionKeys(Step):
    """k3s's single stage `rotate-keys`."""

    traits = Traits(Phase.ENCRYPT, "server", Access.NEEDS_LOCK, "to write every Secret under a new key", timeouts=2)

    old: list[str]


@dataclasses.dataclass
class RestartWithEncryptionKeys(Step):
    traits = Traits(Phase.RESTART, "server", Access.NEEDS_LOCK, "to restart with the datastore's encryption keys")

    old: list[str]
    stage: t.Optional[KeyStage]  # With None, the server need only be healthy, and have no re-encryption under way.
    options: RestartOptions


@dataclasses.dataclass
class WaitForEncryptionKeys(Step):
    """RKE2's API server outlives a restart, and looks for new keys once a minute."""

    traits = Traits(Phase.ENCRYPT, "server", Access.NEEDS_LOCK, "to load the encryption keys, which can take a minute")


@dataclasses.dataclass
class VerifyEncryptionKey(Step):
    traits = Traits(Phase.VERIFY, "server", Access.NEEDS_LOCK, "to show that no Secret has the old key")

    old: list[str]


@dataclasses.dataclass
class MarkKeyRotationDone(Step):
    traits = Traits(Phase.VERIFY, "server", Access.NEEDS_LOCK, "to mark the rotation done", Grouping.INDEPENDENT)
