"""Whether a run's hosts are one cluster, and which of its servers they leave out."""

from __future__ import annotations

import collections
import fnmatch
import typing as t

from .._advised_commands import SYNC
from .._errors import RefusedError
from .._printable_text import listing
from .fleet import Fleet
from .revocation_state import ca_history, is_unfinished
from .survey import Member, NodeFacts


def cluster_refusals(fleet: Fleet) -> t.Iterator[RefusedError]:
    clusters = _clusters(fleet)
    if not fleet.servers:
        yield RefusedError(
            f"No server is in this run{unreachable_remark(fleet)}", "Include every server: check --limit."
        )
    elif len(clusters) > 1:
        yield RefusedError(
            "These hosts belong to different clusters: " + " | ".join(map(listing, clusters)),
            "Run one cluster at a time, with k3stoken_hosts. If they are one, finish its CA rotation first. "
            f"If a server was reset by hand, stop the other servers and run: {SYNC}",
        )


def unreachable_remark(fleet: Fleet) -> str:
    return f" ({listing(fleet.unreachable)} could not be reached)" if fleet.unreachable else ""


def _clusters(fleet: Fleet) -> list[list[str]]:
    by_ca = collections.defaultdict(list)
    digests = {server.facts["ca_hash"]: server.facts["ca_digest"] for server in fleet.servers}
    # An agent that missed a revocation has an earlier CA of the same cluster.
    ours = {name for trust in ca_history(fleet.revocation) for name in (trust["ca_digest"], trust["ca_hash"])}
    for host, facts in fleet.nodes.items():
        # An agent that never joined has no CA file, and at most the hash in its token.
        identity = facts["ca_digest"] or (facts["ca_hash"] and digests.get(facts["ca_hash"], facts["ca_hash"]))
        if identity in ours and (host in fleet.agents or is_unfinished(fleet.revocation)):
            identity = fleet.servers[0].facts["ca_digest"]
        if identity:
            by_ca[identity].append(host)
    if len(by_ca) > 1:
        return list(by_ca.values())
    # Clusters can also be given one and the same custom CA.
    by_datastore = collections.defaultdict(list)
    for server in fleet.servers:
        members = [member["name"] for member in server.control["members"]]
        if (server.control["datastore"] == "sqlite" and server.control["has_data"]) or members:
            by_datastore[min(members, default=server.host)].append(server.host)
    return list(by_datastore.values())


def node_of(member: Member) -> str:
    """k3s names a member after its Node, once."""
    return member["name"].rpartition("-")[0] or "one that is joining"


def missing_servers(fleet: Fleet) -> dict[str, bool]:
    """By name, each with whether it shows any sign of life."""
    controls = [server.control for server in fleet.servers]
    nodes = {node["name"]: node for control in controls for node in control["server_nodes"]}
    own_members = {control["member"] for control in controls}
    own_nodes = [nodes.pop(name) for server in fleet.servers if (name := server.facts["node_name"]) in nodes]
    own_addresses = {node["address"] for node in own_nodes} - {None}
    # A server that came up under a new host name has left a Node behind. Deleting it would remove the live member.
    missing = {
        name: node["ready"]
        for name, node in nodes.items()
        if not (node["member"] in own_members if node["member"] else node["address"] in own_addresses)
        or (node["ready"] and not node["member"])
    }
    names = {node["member"]: name for name, node in nodes.items()}
    for member in (member for control in controls for member in control["members"]):
        if member["name"] not in own_members:
            name = names.get(member["name"]) or node_of(member)
            missing[name] = missing.get(name, False) or member["answers"]
    # With an external datastore and no agent, a server shows only as an API address.
    addresses = {address for control in controls for address in control["apiservers"]}
    if not missing and len(addresses) > sum(control["apiserver"] for control in controls):
        return {f"one of {listing(sorted(addresses))}": True}
    return dict(sorted(missing.items()))


def nodes_in_run(fleet: Fleet) -> list[str]:
    """The Nodes of the run's hosts, and those of servers, which `missing_servers` speaks for."""
    of_servers = (node["name"] for node in fleet.membership["nodes"] if node["control_plane"] or node["member"])
    return sorted({*of_servers, *(facts["node_name"] for facts in fleet.nodes.values())})


def nodes_outside(nodes: t.Iterable[NodeFacts], known: t.Iterable[str], ignored: t.Sequence[str]) -> list[NodeFacts]:
    inside = set(known)
    return [
        node
        for node in nodes
        if node["name"] not in inside and not any(fnmatch.fnmatchcase(node["name"], each) for each in ignored)
    ]
