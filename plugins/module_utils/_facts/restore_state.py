"""What the surveys show of a restore that is half done, or of a reset that someone made by hand."""

from __future__ import annotations

import typing as t

from .._errors import RefusedError
from .fleet import Fleet, ServerView
from .membership import cluster_refusals, node_of
from .revocation_state import ca_history
from .survey import Restore

RUNNING_STAGES = ("back", "done")


class ManualReset(t.NamedTuple):
    first_server: ServerView
    outdated_servers: list[ServerView]  # They have the old cluster's data, or none.


def is_manual(restore: Restore) -> bool:
    """Whether someone else put its data in place, so that only the other hosts are left to bring in."""
    return restore["asked"] is None


def last_restore(fleet: Fleet) -> Restore | None:
    restores = (state["journal"] for server in fleet.servers if (state := server.control["restore"]))
    return max(restores, key=lambda restore: restore["begun"], default=None)


def unfinished_restore(fleet: Fleet) -> Restore | None:
    stages = {state["stage"] for server in fleet.servers if (state := server.control["restore"])}
    return last_restore(fleet) if stages - {"done"} else None


def last_stage_change(fleet: Fleet) -> float:
    return max((state["since"] for server in fleet.servers if (state := server.control["restore"])), default=0.0)


def data_replaced_at(fleet: Fleet) -> float:
    """When the last restore ended on the first server, or the last reset by hand was made. 0 if there was none."""
    restore = last_restore(fleet)
    done = [s.control["restore"] for s in fleet.servers if restore and stage_of(s, restore) == "done"]
    ended = min((state["since"] for state in done if state), default=0.0)
    return max([ended, *(server.control["reset_at"] for server in fleet.servers)])


def stage_of(server: ServerView, restore: Restore) -> str | None:
    state = server.control["restore"]
    return state["stage"] if state and state["journal"]["id"] == restore["id"] else None


def first_server_of(fleet: Fleet, restore: Restore) -> ServerView | None:
    return next((server for server in fleet.servers if server.facts["node_name"] == restore["seed"]), None)


def same_cluster_cas(fleet: Fleet, ca_digest: str | None) -> set[str | None]:
    """With this server CA, those that the same cluster had before or after a revocation."""
    digests: set[str | None] = {trust["ca_digest"] for trust in ca_history(fleet.revocation)}
    return digests if ca_digest in digests else {ca_digest}


def one_cluster_refusals(fleet: Fleet) -> t.Iterator[RefusedError]:
    """As cluster_refusals, but until a reset is through, servers may stand on both sides of a revocation."""
    digests = {server.facts["ca_digest"] for server in fleet.servers}
    if len(digests) > 1 and (unfinished_restore(fleet) or manual_reset(fleet)):
        ours = same_cluster_cas(fleet, fleet.servers[0].facts["ca_digest"])
        if all(facts["ca_digest"] in (None, *ours) for facts in fleet.nodes.values()):
            return
    yield from cluster_refusals(fleet)


def manual_reset(fleet: Fleet) -> ManualReset | None:
    """None where two sets of data are being served, since nothing shows which is the right one."""
    digests = {server.facts["ca_digest"] for server in fleet.servers}
    if not digests or not digests <= same_cluster_cas(fleet, fleet.servers[0].facts["ca_digest"]):
        return None
    unstarted = [server for server in fleet.servers if server.control["unstarted"]]
    live = [server for server in fleet.servers if server.holds_datastore and not server.control["unhealthy"]]
    if len(unstarted) == 1 and not live:
        return ManualReset(unstarted[0], [server for server in fleet.servers if server is not unstarted[0]])
    members = live[0].control["members"] if live else []
    names = {member["name"] for member in members}
    if not members or any(server.control["member"] not in names for server in live):
        return None
    restored = (state["journal"]["begun"] for s in live if (state := s.control["restore"]))
    reset_at = max([*restored, *(server.control["reset_at"] for server in live)])
    nodes = {node["name"] for node in fleet.membership["nodes"]}
    outdated_servers = [
        server
        for server in fleet.servers
        if server.holds_datastore
        and (server.control["datastore"] == "etcd" or not server.control["has_data"])
        and server.control["member"] not in names
        and server.facts["node_name"] not in map(node_of, members)  # That one has only lost its data.
        # One that joined after the reset, and has no Node, was taken out on purpose.
        and (server.control["member_since"] < reset_at or server.facts["node_name"] in nodes)
    ]
    return (
        ManualReset(max(live, key=lambda server: server.control["reset_at"]), outdated_servers)
        if outdated_servers
        else None
    )
