"""What the user asks of a restore, and the snapshot once it has been opened."""

from __future__ import annotations

import typing as t

from ..._facts.fleet import Fleet
from ..._facts.joining import Settings
from ..._facts.restoring import Contents, Found, Site
from ..tokens.request import Request as FleetRequest

ON_CONTROLLER = "the controller"


class Request(t.NamedTuple):
    fleet: FleetRequest  # What every job on a whole fleet may ask.
    snapshot: str | None = None
    file: str | None = None  # On the controller.
    token: str | None = None  # The fingerprint of the one that the user gave.
    keep_snapshot_token: bool = False
    again: bool = False

    @property
    def asked(self) -> str:
        return self.file or self.snapshot or ""


class Hosts(t.NamedTuple):
    fleet: Fleet
    sites: t.Mapping[str, Site] = {}
    configs: t.Mapping[str, Settings] = {}  # For those that have never started.


class Choice(t.NamedTuple):
    holder: str  # A server, or ON_CONTROLLER.
    found: Found


class Opened(t.NamedTuple):
    """A snapshot whose token is proven. The tokens are fingerprints."""

    choice: Choice
    contents: Contents
    token: str
    agent_token: str | None
    ca_hash: str
    ca_digest: str
    client_ca: str
    encrypted: bool  # Whether its Secrets are.
