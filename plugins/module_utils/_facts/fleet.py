"""The surveys of one run, sorted into servers, agents and hosts that we know nothing of."""

from __future__ import annotations

import dataclasses
import functools
import typing as t

from . import keyring
from .certificates import NodeCertificates
from .revocation_state import REVOKE_FORMAT, Revocation, ca_history, is_revoked, latest_revocation
from .survey import Facts, KeyringFacts, LockFacts, Membership, ServerFacts, StoredBootstrapData
from .typed_data import parse

RECEIVED = "received_at"  # The controller adds this to each survey, by its own clock.


class ServerView(t.NamedTuple):
    host: str
    facts: Facts
    control: ServerFacts

    @property
    def holds_datastore(self) -> bool:
        return self.control["datastore"] != "none"

    @property
    def is_down(self) -> bool:
        """So that restarting it costs no quorum."""
        return self.holds_datastore and not self.control["answers"]

    @property
    def agent_token(self) -> str | None:
        configured = self.facts["agent_token"]
        return configured["fingerprint"] if configured else None


@dataclasses.dataclass
class Fleet:
    servers: list[ServerView] = dataclasses.field(default_factory=list)
    agents: dict[str, Facts] = dataclasses.field(default_factory=dict)
    unreachable: list[str] = dataclasses.field(default_factory=list)
    unreadable: dict[str, str] = dataclasses.field(default_factory=dict)
    bare: list[str] = dataclasses.field(default_factory=list)
    revoked: dict[str, Facts] = dataclasses.field(default_factory=dict)  # No job gives these hosts a token.
    clock_offsets: dict[str, float] = dataclasses.field(default_factory=dict)  # How far ahead of the controller's.

    @classmethod
    def of(cls, surveys: t.Mapping[str, t.Mapping[str, object] | None]) -> Fleet:
        """A survey is None for a host that was not reached, and has only `msg` for one that could not be read."""
        fleet = cls()
        for host, survey in surveys.items():
            if survey is None:
                fleet.unreachable.append(host)
            elif survey.get("installed") is False:
                fleet.bare.append(host)
            elif "role" not in survey:
                fleet.unreadable[host] = str(survey.get("msg", "The survey failed."))
            else:
                facts, received = parse(Facts, survey), survey.get(RECEIVED)
                if isinstance(received, float):
                    fleet.clock_offsets[host] = facts["certificates"]["now"] - received
                if facts["control"]:
                    fleet.servers.append(ServerView(host, facts, facts["control"]))
                else:
                    fleet.agents[host] = facts
        # By the cluster's names and not the inventory's, so that every controller sees one order.
        fleet.servers.sort(key=lambda server: server.facts["node_name"])
        revocation = fleet.revocation
        for host, facts in fleet.nodes.items() if revocation else ():
            if is_revoked(revocation, (host, facts["node_name"]), facts["client_ca"]):
                fleet.revoked[host] = fleet.agents.pop(host, facts)
        fleet.servers = [server for server in fleet.servers if server.host not in fleet.revoked]
        return fleet

    @property
    def locks(self) -> dict[str, LockFacts | None]:
        return {server.host: server.control["lock"] for server in self.servers}

    @property
    def checkpoints(self) -> list[dict[str, object]]:
        return [server.control["checkpoints"] for server in self.servers]

    @property
    def revocation(self) -> Revocation | None:
        return latest_revocation(REVOKE_FORMAT.states_in(self.checkpoints))

    @functools.cached_property
    def cut_off(self) -> list[str]:
        """The agents whose certificates are of another of the cluster's CAs than the one that its servers have."""
        others = {trust["client_ca"] for trust in ca_history(self.revocation)}
        others -= {server.facts["client_ca"] for server in self.servers}
        return [
            host
            for host, facts in self.agents.items()
            # A run that failed to bring one back may have removed its certificate.
            if facts["client_ca"] in others or (others and facts["ca_digest"] and not facts["client_ca"])
        ]

    @property
    def certificates(self) -> dict[str, NodeCertificates]:
        return {host: facts["certificates"] for host, facts in self.nodes.items()}

    @property
    def cluster_time(self) -> float | None:
        """By the servers' clocks, as they were surveyed."""
        return middle([server.facts["certificates"]["now"] for server in self.servers])

    @property
    def nodes(self) -> dict[str, Facts]:
        return {**{server.host: server.facts for server in self.servers}, **self.agents}

    @functools.cached_property
    def membership(self) -> Membership:
        controls = [server.control for server in self.servers]
        nodes = {node["name"]: node for c in controls for node in c["server_nodes"] + c["other_nodes"]}
        members = {member["id"]: member for control in controls for member in control["members"]}
        return {"nodes": list(nodes.values()), "members": list(members.values())}

    @property
    def is_external(self) -> bool:
        return any(server.control["datastore"] == "external" for server in self.servers)

    @property
    def ca_hash(self) -> str | None:
        return self.servers[0].facts["ca_hash"] if self.servers else None

    @functools.cached_property
    def keyring(self) -> KeyringFacts:
        return keyring.merge(server.control["keyring"] for server in self.servers)

    @functools.cached_property
    def known(self) -> dict[str, str]:
        """The role of every password that some server holds, by fingerprint."""
        return {token: role for server in self.servers for token, role in server.control["known"].items()}

    @functools.cached_property
    def stored(self) -> StoredBootstrapData | None:
        """The newest reading of the datastore, from a server that could open it if there is one."""
        holders = [server.control for server in self.servers if server.holds_datastore]
        if not all(c["stored"] for c in holders) and not any(c["stored"] and c["answers"] for c in holders):
            return None  # A stopped member's copy alone may be behind.
        readings = filter(None, (control["stored"] for control in holders))
        return max(readings, key=lambda s: (s["revision"], s["passwd"] is not None), default=None)


def middle(values: list[float]) -> float | None:
    """One server with a wrong clock does not move it."""
    return sorted(values)[len(values) // 2] if values else None
