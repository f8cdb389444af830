"""What the surveys show of a restore that is half done, or of a reset that someone made by hand."""

from __future__ import annotations

import typing as t

from .fleet import Fleet, ServerView
from .membership import node_of
from .survey import Journal

BACK = ("back", "done")


class HandReset(t.NamedTuple):
    seed: ServerView
    strays: list[ServerView]  # They have the old cluster's data, or none.


def last_restore(fleet: Fleet) -> Journal | None:
    journals = (progress["journal"] for server in fleet.servers if (progress := server.control["restore"]))
    return max(journals, key=lambda journal: journal["begun"], default=None)


def unfinished_restore(fleet: Fleet) -> Journal | None:
    stages = {progress["stage"] for server in fleet.servers if (progress := server.control["restore"])}
    return last_restore(fleet) if stages - {"done"} else None


def restore_ended(fleet: Fleet) -> float:
    return max((progress["since"] for server in fleet.servers if (progress := server.control["restore"])), default=0.0)


def stage_of(server: ServerView, journal: Journal) -> str | None:
    progress = server.control["restore"]
    return progress["stage"] if progress and progress["journal"]["id"] == journal["id"] else None


def seed_of(fleet: Fleet, journal: Journal) -> ServerView | None:
    return next((server for server in fleet.servers if server.facts["node_name"] == journal["seed"]), None)


def hand_reset(fleet: Fleet) -> HandReset | None:
    """None where two sets of data are being served, since nothing shows which is the right one."""
    if len({server.facts["ca_digest"] for server in fleet.servers}) != 1:
        return None
    unstarted = [server for server in fleet.servers if server.control["unstarted"]]
    live = [server for server in fleet.servers if server.holds_datastore and not server.control["unhealthy"]]
    if len(unstarted) == 1 and not live:
        return HandReset(unstarted[0], [server for server in fleet.servers if server is not unstarted[0]])
    members = live[0].control["members"] if live else []
    names = {member["name"] for member in members}
    if not members or any(server.control["member"] not in names for server in live):
        return None
    restored = (progress["journal"]["begun"] for s in live if (progress := s.control["restore"]))
    reset_at = max([*restored, *(server.control["reset_at"] for server in live)])
    nodes = {node["name"] for node in fleet.roll["nodes"]}
    strays = [
        server
        for server in fleet.servers
        if server.holds_datastore
        and (server.control["datastore"] == "etcd" or not server.control["has_data"])
        and server.control["member"] not in names
        and server.facts["node_name"] not in map(node_of, members)  # That one has only lost its data.
        # One that joined after the reset, and has no Node, was taken out on purpose.
        and (server.control["member_since"] < reset_at or server.facts["node_name"] in nodes)
    ]
    return HandReset(max(live, key=lambda server: server.control["reset_at"]), strays) if strays else None
