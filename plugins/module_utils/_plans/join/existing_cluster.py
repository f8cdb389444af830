"""The cluster that hosts would join, as its servers showed it."""

from __future__ import annotations

import functools
import typing as t

from ..._advised_commands import SYNC
from ..._errors import RefusedError
from ..._facts.certificates import is_locked_out
from ..._facts.join_facts import ClusterFacts, ExistingServerFacts, HostFacts
from ..._facts.membership import node_of
from ..._facts.revocation_state import REVOKE_FORMAT, Revocation, ca_history, is_revoked, latest_revocation
from ..._facts.survey import Member, NodeFacts
from ..._printable_text import listing


class ExistingCluster:
    """The first healthy API server answers for the cluster, and creates the bootstrap tokens."""

    def __init__(
        self, hosts: t.Mapping[str, HostFacts], api_host: str, server: ExistingServerFacts, facts: ClusterFacts
    ) -> None:
        self.api_host = api_host
        self.server_facts = server
        self.facts = facts
        self.ca_hash = str(hosts[api_host]["ca_hash"])
        self.client_ca = hosts[api_host]["client_ca"]
        self.hosts = {host: each for host, each in hosts.items() if each["ca_hash"] == self.ca_hash}
        self.servers = servers_among(self.hosts)
        self.revocation = _last_revocation(self.servers)
        self.healthy = {host: server for host, server in self.servers.items() if not server["trouble"]}

    @classmethod
    def among(cls, hosts: t.Mapping[str, HostFacts]) -> ExistingCluster | None:
        for host, facts in hosts.items():
            if facts["server_facts"] and facts["server_facts"]["cluster"]:
                return cls(hosts, host, facts["server_facts"], facts["server_facts"]["cluster"])
        return None

    @functools.cached_property
    def nodes(self) -> dict[str, NodeFacts]:
        return {node["name"]: node for node in self.facts["nodes"]}

    @functools.cached_property
    def node_passwords(self) -> frozenset[str]:
        return frozenset(self.facts["node_passwords"])

    def is_cut_off(self, facts: HostFacts) -> bool:
        """Whether it has missed a change of the cluster's CAs. One that was on its way back has no certificate."""
        trusts = ca_history(self.revocation)
        return (
            bool(facts["role"] and facts["has_ca"])
            and facts["ca_hash"] in [trust["ca_hash"] for trust in trusts]
            and facts["client_ca"] in (None, *(trust["client_ca"] for trust in trusts))
            and facts["client_ca"] != self.client_ca
        )

    def has_expired(self, facts: HostFacts) -> bool:
        """Whether it is an agent that has its Node, and no certificate that would let it in."""
        certificates = facts["certificates"] if facts["role"] == "agent" and facts["node_name"] in self.nodes else None
        return certificates is not None and is_locked_out(certificates)

    def needs_reconnect(self, facts: HostFacts) -> bool:
        return self.is_cut_off(facts) or self.has_expired(facts)

    def member_named(self, node_name: str) -> Member | None:
        return next((member for member in self.server_facts["members"] if node_of(member) == node_name), None)

    def check_health(self, joining_hosts: t.Collection[str], replaced: t.Collection[int | None]) -> None:
        """Before a server is added. The applicants and the members that they replace are expected to be down."""
        unhealthy = [
            f"{host}: {server['trouble']}"
            for host, server in self.servers.items()
            if server["trouble"] and host not in joining_hosts and self.server_facts["members"]
        ]
        unhealthy += [
            f"the etcd member {member['name'] or listing(member['peer_urls'])} "
            + ("is still joining" if member["learner"] else "does not answer")
            for member in self.server_facts["members"]
            if (member["learner"] or not member["answers"]) and member["id"] not in replaced
        ]
        if unhealthy:
            raise RefusedError(
                f"The cluster is not healthy, and one more member could cost it its quorum ({'; '.join(unhealthy)})",
                "Fix that first. A reinstalled server joins again under its name with k3stoken_replace_nodes.",
            )
        if len({(server["token"], server["agent_token"]) for server in self.healthy.values()}) > 1:
            raise RefusedError("The servers disagree on a token", f"First run: {SYNC}")


def revoked_among(hosts: t.Mapping[str, HostFacts]) -> list[str]:
    """The hosts that were revoked, and that have not been reinstalled since."""
    revocation = _last_revocation(servers_among(hosts))
    return [
        host
        for host, facts in hosts.items()
        if facts["has_ca"] and is_revoked(revocation, (host, facts["node_name"]), facts["client_ca"])
    ]


def servers_among(hosts: t.Mapping[str, HostFacts]) -> dict[str, ExistingServerFacts]:
    """In the order of their Nodes' names."""
    found = sorted(
        (facts["node_name"], host, server) for host, facts in hosts.items() if (server := facts["server_facts"])
    )
    return {host: server for __, host, server in found}


def _last_revocation(servers: t.Mapping[str, ExistingServerFacts]) -> Revocation | None:
    return latest_revocation(REVOKE_FORMAT.states_in(server["checkpoints"] for server in servers.values()))
