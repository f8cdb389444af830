"""In which order servers restart one at a time, and whether the API lasts through that."""

from __future__ import annotations

import typing as t

from .._facts.fleet import Fleet, ServerView


def in_order(servers: t.Iterable[ServerView], first: ServerView | None = None) -> list[ServerView]:
    """The datastore before those that read it, and an ailing server before a sound one is put at risk."""
    return sorted(servers, key=lambda s: (not s.holds_datastore, not s.control["unhealthy"], s is not first))


def members_of(servers: t.Iterable[ServerView]) -> list[str]:
    return [member for server in servers if (member := server.control["member"])]


def outage(fleet: Fleet) -> str | None:
    """How to end a sentence that says that the API will be down. None where it stays up."""
    controls = [server.control for server in fleet.servers]
    members = sum(control["datastore"] == "etcd" for control in controls)
    if members in (1, 2):
        return f": with {members} member(s), etcd has no quorum while one restarts."
    return " while its only server restarts." if sum(control["apiserver"] for control in controls) == 1 else None
