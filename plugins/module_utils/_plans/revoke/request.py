"""What the user asks of a revocation."""

from __future__ import annotations

import typing as t

from ..._facts.revocation_state import CLIENTS, EVERYTHING, RevokeMode, TrustedCAs
from ..._tokens.ca_file_names import CA_NAMES, CLIENT_CA
from ..shared.fleet_request import FleetRequest


class RevokeRequest(t.NamedTuple):
    fleet: FleetRequest
    mode: RevokeMode = CLIENTS
    nodes: tuple[str, ...] = ()
    ca_folder: str | None = None  # On the controller, with CAs of the owner's own.
    kubeconfig: str | None = None  # Where on the controller to write the admin's.

    @property
    def replaced(self) -> list[str]:
        return list(CA_NAMES) if self.mode == EVERYTHING else [CLIENT_CA]


class NewCredentials(t.NamedTuple):
    """What was made for this run, without its secrets. A rerun may need none of it."""

    token: str
    agent_token: str
    trust: TrustedCAs
    digests: dict[str, str]
    key_ids: t.Collection[str] = ()  # Of every certificate in the new bundles.
