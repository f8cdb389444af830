"""In which order servers restart one at a time, and whether the API lasts through that."""

from __future__ import annotations

import typing as t

from ..._facts.fleet import Fleet, ServerView


def restart_order(servers: t.Iterable[ServerView], first: ServerView | None = None) -> list[ServerView]:
    """The datastore before those that read it, and an ailing server before a sound one is put at risk."""
    return sorted(servers, key=lambda s: (not s.holds_datastore, not s.control["unhealthy"], s is not first))


def members_of(servers: t.Iterable[ServerView]) -> list[str]:
    return [member for server in servers if (member := server.control["member"])]


def api_outage(fleet: Fleet, *, new_client_ca: bool = False) -> str | None:
    """How to end a sentence that says that the API will be down. None where it stays up."""
    controls = [server.control for server in fleet.servers]
    members = [control for control in controls if control["datastore"] == "etcd"]
    if len(members) in (1, 2) and not all(control["outlives_service"] for control in members):
        return f": with {len(members)} member(s), etcd has no quorum while one restarts."
    api_servers = [control for control in controls if control["apiserver"]]
    if len(api_servers) != 1:
        return None
    if not api_servers[0]["outlives_service"]:
        return " while its only server restarts."
    return " while its only API server is replaced." if new_client_ca else None
