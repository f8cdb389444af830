"""The cluster that hosts would join, as its servers showed it."""

from __future__ import annotations

import functools
import typing as t

from ..._errors import RefusedError
from ..._facts.joining import ClusterFacts, HostFacts, SeedFacts
from ..._facts.membership import node_of
from ..._facts.revocations import is_put_out, latest, lineage
from ..._facts.survey import Member, NodeFacts
from ..._words import listing


class Cluster:
    """The seed is the first healthy API server. It answers for the cluster, and mints the tokens."""

    def __init__(self, hosts: t.Mapping[str, HostFacts], seed_host: str, seed: SeedFacts, facts: ClusterFacts) -> None:
        self.seed_host = seed_host
        self.seed = seed
        self.facts = facts
        self.ca_hash = str(hosts[seed_host]["ca_hash"])
        self.client_ca = hosts[seed_host]["client_ca"]
        self.hosts = {host: each for host, each in hosts.items() if each["ca_hash"] == self.ca_hash}
        self.servers = servers_among(self.hosts)
        self.revocation = latest(server["revocation"] for server in self.servers.values())
        self.healthy = {host: server for host, server in self.servers.items() if not server["trouble"]}

    @classmethod
    def among(cls, hosts: t.Mapping[str, HostFacts]) -> Cluster | None:
        for host, facts in hosts.items():
            if facts["seed"] and facts["seed"]["cluster"]:
                return cls(hosts, host, facts["seed"], facts["seed"]["cluster"])
        return None

    @functools.cached_property
    def nodes(self) -> dict[str, NodeFacts]:
        return {node["name"]: node for node in self.facts["nodes"]}

    @functools.cached_property
    def node_passwords(self) -> frozenset[str]:
        return frozenset(self.facts["node_passwords"])

    def is_cut_off(self, facts: HostFacts) -> bool:
        """Whether it has missed a change of the cluster's CAs. One that was on its way back has no certificate."""
        trusts = lineage(self.revocation)
        return (
            bool(facts["role"] and facts["has_ca"])
            and facts["ca_hash"] in [trust["ca_hash"] for trust in trusts]
            and facts["client_ca"] in (None, *(trust["client_ca"] for trust in trusts))
            and facts["client_ca"] != self.client_ca
        )

    def member_named(self, node_name: str) -> Member | None:
        return next((member for member in self.seed["members"] if node_of(member) == node_name), None)

    def check_health(self, applicants: t.Collection[str], replaced: t.Collection[int | None]) -> None:
        """Before a server is added. The applicants and the members that they replace are expected to be down."""
        ailing = [
            f"{host}: {server['trouble']}"
            for host, server in self.servers.items()
            if server["trouble"] and host not in applicants and self.seed["members"]
        ]
        ailing += [
            f"the etcd member {member['name'] or listing(member['peer_urls'])} "
            + ("is still joining" if member["learner"] else "does not answer")
            for member in self.seed["members"]
            if (member["learner"] or not member["answers"]) and member["id"] not in replaced
        ]
        if ailing:
            raise RefusedError(
                f"The cluster is not healthy, and one more member could cost it its quorum ({'; '.join(ailing)})",
                "Mend that first. A reinstalled server joins again under its name with k3stoken_replace_nodes.",
            )
        if len({(server["token"], server["agent_token"]) for server in self.healthy.values()}) > 1:
            raise RefusedError("The servers disagree on a token", "Run the playbook k3stoken.fleet.sync first.")


def put_out_among(hosts: t.Mapping[str, HostFacts]) -> list[str]:
    """Those that a revocation has put out, and that have not been reinstalled since."""
    revocation = latest(seed["revocation"] for seed in servers_among(hosts).values())
    return [
        host
        for host, facts in hosts.items()
        if facts["has_ca"] and is_put_out(revocation, (host, facts["node_name"]), facts["client_ca"])
    ]


def servers_among(hosts: t.Mapping[str, HostFacts]) -> dict[str, SeedFacts]:
    """In the order of their Nodes' names."""
    found = sorted((facts["node_name"], host, seed) for host, facts in hosts.items() if (seed := facts["seed"]))
    return {host: seed for __, host, seed in found}
