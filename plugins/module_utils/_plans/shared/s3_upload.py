"""The snapshot that a rotation owes to the cluster's bucket."""

from __future__ import annotations

from ..._facts import keyring
from ..._facts.fleet import Fleet, ServerView
from ..._steps.shared_steps import ConfirmS3Upload, SaveSnapshot
from ..plan import Plan, Wave
from .fleet_request import FleetRequest


def owed_by(server: ServerView) -> str | None:
    s3 = server.control["s3"]
    return s3["owed"] if s3 else None


def is_owed(fleet: Fleet) -> bool:
    return any(owed_by(server) is not None for server in fleet.servers)


def uploader(fleet: Fleet, preferred: ServerView) -> ServerView | None:
    """A server whose upload failed comes first, since only its own success clears its record of that."""
    able = (server for server in fleet.servers if server.control["s3"])
    return min(able, key=lambda server: (owed_by(server) is None, server is not preferred), default=None)


def resuming(fleet: Fleet, request: FleetRequest) -> FleetRequest:
    """A rotation that lacks only its upload is finished, where the same command would begin another."""
    current = keyring.find(fleet.keyring, request.goal, "current")
    if not current or request.wanted or request.max_age is not None:
        return request
    begun = keyring.find(fleet.keyring, request.goal, "pending")
    lacks_upload = not begun and current["fingerprint"] in map(owed_by, fleet.servers)
    return request._replace(wanted=current["fingerprint"]) if lacks_upload else request


def confirmations(plan: Plan) -> list[Wave]:
    """They come last, so that a failed upload fails the run and holds nothing back."""
    return [
        Wave("Confirm the upload", wave.hosts, ConfirmS3Upload())
        for wave in plan.after_agents
        if isinstance(wave.step, SaveSnapshot) and wave.step.upload
    ]
