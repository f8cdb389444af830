"""What the user asks of a restore, and the snapshot once it has been opened."""

from __future__ import annotations

import typing as t

from ..._facts.fleet import Fleet
from ..._facts.join_facts import Settings
from ..._facts.restore_facts import FoundSnapshot, RestoreFacts, SnapshotContents
from ..shared.fleet_request import FleetRequest

ON_CONTROLLER = "the controller"


class RestoreRequest(t.NamedTuple):
    fleet: FleetRequest  # What every job on a whole fleet may ask.
    snapshot: str | None = None
    file: str | None = None  # On the controller.
    token: str | None = None  # The fingerprint of the token that the user gave.
    keep_snapshot_token: bool = False
    again: bool = False

    @property
    def asked(self) -> str:
        return self.file or self.snapshot or ""


class RestoreHosts(t.NamedTuple):
    fleet: Fleet
    restore_facts: t.Mapping[str, RestoreFacts] = {}
    configs: t.Mapping[str, Settings] = {}  # For the hosts that have never started.


class ChosenSnapshot(t.NamedTuple):
    holder: str  # A server, or ON_CONTROLLER.
    found: FoundSnapshot


class OpenedSnapshot(t.NamedTuple):
    """A snapshot whose token is proven. The tokens are fingerprints."""

    choice: ChosenSnapshot
    contents: SnapshotContents
    token: str
    agent_token: str | None
    ca_hash: str
    ca_digest: str
    client_ca: str
    encrypted: bool  # Whether its Secrets are.
