"""Which passwords a run must end on."""

from __future__ import annotations

import typing as t

from ..._advised_commands import SYNC, JobCommand
from ..._errors import RefusedError
from ..._facts import keyring
from ..._facts.datastore_token import datastore_token, token_created_at
from ..._facts.fleet import Fleet
from .fleet_request import FleetRequest

SYNC_FIRST = f"First run: {SYNC}"
_SHARED = "so every worker would hold the server token"


class TargetTokens(t.NamedTuple):
    """Fingerprints. An agent token is None where agents share the server token."""

    current: str  # What the datastore has, as far as is known.
    token: str
    current_agent_token: str | None
    agent_token: str | None
    known: t.Collection[str] = ()  # Every token that the cluster has had.
    reason: str = ""
    resumes: bool = False  # Whether to expect a cluster that is half-way there.
    other_candidate: str | None = None  # The other token that the datastore may have.

    @property
    def node_token(self) -> str:
        """What agents present."""
        return self.agent_token or self.token

    @property
    def stale(self) -> list[str]:
        """The tokens that no node may keep."""
        return sorted(set(self.known) - {self.token, self.node_token})

    @property
    def stale_on_agents(self) -> list[str]:
        """Where there is an agent token, no copy of the server token may stay on a worker either."""
        return self.stale + ([self.token] if self.agent_token else [])


def choose_target(fleet: Fleet, request: FleetRequest, now: float) -> TargetTokens:
    current, other_candidate = datastore_token(
        fleet, request.wanted if request.goal == "sync" else None, request.wanted
    )
    present = TargetTokens(
        current, current, *_agent_tokens(fleet, request), fleet.known, other_candidate=other_candidate
    )
    if request.goal == "sync":
        return _sync_target(request, present)
    return (_agent_target if request.goal == "agent" else _server_target)(fleet, request, present, now)


def _pending(fleet: Fleet, role: str) -> str | None:
    entry = keyring.find(fleet.keyring, role, "pending")
    return entry["fingerprint"] if entry else None


def _agent_tokens(fleet: Fleet, request: FleetRequest) -> tuple[str | None, str | None]:
    """The agent token that the servers had, and the agent token that they are moving to."""
    configured = {server.agent_token for server in fleet.servers}
    pending, recorded = _pending(fleet, "agent"), keyring.find(fleet.keyring, "agent", "current")
    if request.remove_agent_token or (pending and pending in configured):
        goal = None if request.remove_agent_token else pending
        return next(iter(configured - {goal}), recorded and recorded["fingerprint"]), goal
    if len(configured) > 1:
        listing = ", ".join(f"{server.host}: {server.agent_token or 'none'}" for server in fleet.servers)
        raise RefusedError(
            f"The servers are configured with different agent tokens ({listing})",
            f"If a removal was cut short, run it again. Otherwise give them all the same agent token, then run: {SYNC}",
        )
    return fleet.servers[0].agent_token, fleet.servers[0].agent_token


def _sync_target(request: FleetRequest, present: TargetTokens) -> TargetTokens:
    if request.wanted not in (None, present.current):
        raise RefusedError(
            f"The datastore has the token {present.current}, not {request.wanted}",
            f"Leave k3stoken_new_token out. To change the token, run: {JobCommand('rotate')}",
        )
    return present._replace(reason=f"Bring every node to the datastore's token {present.current}", resumes=True)


def _server_target(fleet: Fleet, request: FleetRequest, present: TargetTokens, now: float) -> TargetTokens:
    if present.agent_token != present.current_agent_token:
        raise RefusedError("A change of the agent token is half done", SYNC_FIRST)
    pending = _pending(fleet, "server")
    begun = pending in {
        present.current,
        present.other_candidate,
        *(s.control["passwd"]["server"] for s in fleet.servers),
    } - {None}
    token, reason, resumes = _next_token(fleet, request, now, present.current, pending, begun)
    if token != present.current and token == present.agent_token:
        raise RefusedError(f"The new token is the cluster's agent token, {_SHARED}", "Choose another.")
    other_candidate = present.other_candidate if token == present.current else present.current
    return present._replace(token=token, reason=reason, resumes=resumes, other_candidate=other_candidate)


def _agent_target(fleet: Fleet, request: FleetRequest, present: TargetTokens, now: float) -> TargetTokens:
    if _pending(fleet, "server") == present.current:
        raise RefusedError("A rotation of the server token is half done", SYNC_FIRST)
    if request.remove_agent_token:
        begun = any(server.agent_token is None for server in fleet.servers)
        return present._replace(reason="Remove the agent token, so that agents use the server token", resumes=begun)
    pending = _pending(fleet, "agent")
    token, reason, resumes = _next_token(
        fleet, request, now, present.agent_token, pending, pending == present.agent_token
    )
    if token == present.token:
        raise RefusedError(f"The new agent token is the server token, {_SHARED}", "Choose another.")
    return present._replace(agent_token=token, reason=reason, resumes=resumes)


def _next_token(
    fleet: Fleet, request: FleetRequest, now: float, current: str | None, pending: str | None, begun: bool
) -> tuple[str, str, bool]:
    """The token, the reason for it, and whether the cluster may be half-way there."""
    role = request.goal
    if pending and request.wanted in (None, pending):
        return pending, f"Finish the rotation to {pending} that an earlier run began", begun
    if pending and begun:
        raise RefusedError(
            f"A rotation to {pending} is half done", "Finish it first: run again without k3stoken_new_token."
        )
    if current and request.wanted == current:
        return current, f"The {role} token is already {current}", True
    if current and request.max_age is not None:
        age = now - token_created_at(fleet, role, current)
        if age < request.max_age:
            return (
                current,
                f"The token {current} is {max(age, 0) / 86400:.1f} days old, younger than k3stoken_max_age",
                False,
            )
    reason = f"Rotate the {role} token from {current or 'none'} to {request.wanted or 'a generated one'}"
    return request.wanted or request.spare, reason, False
