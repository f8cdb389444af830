"""Which passwords a run must end on, worked out from the evidence."""

from __future__ import annotations

import typing as t

from .._errors import RefusedError
from .._tokens.timestamps import parse_timestamp
from . import keyring
from .fleet import Fleet
from .request import Request

SYNC = "Run the playbook k3stoken.fleet.sync first."


class Target(t.NamedTuple):
    """Fingerprints."""

    current: str  # What the datastore has, as far as can be told.
    token: str
    agent_token: str | None
    reason: str
    resumes: bool = False  # Whether to expect a cluster that is half-way there.
    rival: str | None = None  # The other token that the datastore may have.

    @property
    def node_token(self) -> str:
        """What agents present."""
        return self.agent_token or self.token


def choose_target(fleet: Fleet, request: Request) -> Target:
    current, rival = _datastore_token(fleet, request)
    agent_token = _agent_token(fleet)
    if request.goal == "sync":
        if request.wanted not in (None, current):
            raise RefusedError(
                f"The datastore has the token {current}, not {request.wanted}",
                "Leave k3stoken_new_token out, or use k3stoken.fleet.rotate to change the token.",
            )
        return Target(
            current, current, agent_token, f"Bring every node to the datastore's token {current}", True, rival
        )
    token, reason, resumes = _next_token(fleet, request, current, rival)
    if token == agent_token and token != current:
        raise RefusedError(
            "The new token is the cluster's agent token, so every worker would hold the server token",
            "Choose another.",
        )
    return Target(current, token, agent_token, reason, resumes, rival if token == current else current)


def _next_token(fleet: Fleet, request: Request, current: str, rival: str | None) -> tuple[str, str, bool]:
    pending = keyring.find(fleet.keyring, "server", "pending")
    if pending:
        token = pending["fingerprint"]
        begun = token in (current, rival) or any(s.control["passwd"]["server"] == token for s in fleet.servers)
        if request.wanted in (None, token):
            return token, f"Finish the rotation to {token} that an earlier run began", begun
        if begun:
            raise RefusedError(
                f"A rotation to {token} is half done",
                "Finish it first: run again without k3stoken_new_token.",
            )
    if request.wanted == current:
        return current, f"The datastore already has the token {current}", True
    age = request.now - token_born(fleet, "server", current)
    if request.max_age is not None and age < request.max_age:
        return current, f"The token {current} is {_days(age)} old, younger than k3stoken_max_age", False
    return (
        request.wanted or request.spare,
        f"Rotate the server token from {current} to {request.wanted or 'a generated one'}",
        False,
    )


def token_born(fleet: Fleet, role: str, token: str) -> float:
    """From the keyring, or else from the passwd file, which k3s writes only when a password changes."""
    for entry in fleet.keyring["tokens"]:
        if (entry["role"], entry["fingerprint"]) == (role, token) and entry["state"] != "retired":
            return parse_timestamp(entry["created"]) or 0.0
    return min(server.control["passwd_modified"] for server in fleet.servers if token in server.control["known"])


def _days(seconds: float) -> str:
    return f"{max(seconds, 0) / 86400:.1f} days"


def _agent_token(fleet: Fleet) -> str | None:
    configured = {server.agent_token for server in fleet.servers}
    if len(configured) > 1:
        listing = ", ".join(f"{server.host}: {server.agent_token or 'none'}" for server in fleet.servers)
        raise RefusedError(
            f"The servers are configured with different agent tokens ({listing})",
            "Give them all the same one, then run the playbook k3stoken.fleet.sync.",
        )
    return configured.pop()


def _datastore_token(fleet: Fleet, request: Request) -> tuple[str, str | None]:
    """The datastore's token, and another that it may have instead or as well."""
    told = request.wanted if request.goal == "sync" else None
    candidates = list(fleet.stored["fingerprints"]) if fleet.stored else _traces(fleet)
    if fleet.stored and len(candidates) == 2:
        # A rotation that could not delete the old key. Sending the token in use again makes one of the two.
        candidates.sort(key=lambda token: not any(s.control["accepts"]["server"] == token for s in fleet.servers))
    running = any(server.holds_datastore and server.control["accepts"]["server"] for server in fleet.servers)
    if told and not fleet.stored and (len(candidates) > 2 or not running):
        return told, None
    if not candidates or len(candidates) > (2 if running else 1):
        evidence = "; ".join(
            f"{s.host} accepts {s.control['accepts']['server'] or 'none'}, has {s.control['passwd']['server']} on disk"
            for s in fleet.servers
        )
        raise RefusedError(
            f"It is unclear which token the datastore has ({evidence})",
            "Find its /bootstrap/ key, and run k3stoken.fleet.sync with k3stoken_new_token set to that fingerprint.",
        )
    if told in candidates:
        candidates.sort(key=lambda token: token != told)
    if candidates[0] not in fleet.known and candidates[0] != request.wanted:
        raise RefusedError(
            f"The datastore has the token {candidates[0]}, and no server in this run holds it",
            "Include the server that was rotated, or run k3stoken.fleet.sync with that token in k3stoken_new_token.",
        )
    return candidates[0], next((token for token in candidates[1:] if token in fleet.known), None)


def _traces(fleet: Fleet) -> list[str]:
    """Where the datastore cannot be read: the tokens in use or on disk, the one written last first."""
    servers = sorted((s for s in fleet.servers if s.holds_datastore), key=lambda s: -s.control["passwd_modified"])
    tokens = [server.control["passwd"]["server"] for server in servers]
    tokens += [server.control["accepts"]["server"] for server in servers]
    return list(dict.fromkeys(filter(None, tokens)))
