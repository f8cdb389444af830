"""Which certificates a renewal replaces, and so which nodes restart."""

from __future__ import annotations

import math
import typing as t

from ..._facts.certificates import CertificateFacts, NodeCertificates, invalid, renewable
from ..._facts.fleet import Fleet, ServerView
from ..._facts.renewal_state import RENEW_FORMAT, Renewal, latest_renewal
from ..._facts.survey import Facts

# A run that is asked for every certificate does not count what an older run renewed.
_RERUN_WINDOW = 86400.0


class RenewalTargets(t.NamedTuple):
    renewal: Renewal
    resumes: bool
    servers: list[ServerView]  # These restart.
    agents: list[str]  # These restart.
    renewed_agents: list[str]  # By an earlier run, which may not have checked them.


def choose_nodes(fleet: Fleet, expiring_within: float | None, now: float) -> RenewalTargets:
    earlier = latest_renewal(RENEW_FORMAT.states_in(fleet.checkpoints))
    if earlier and expiring_within is None and abs(now - earlier["since"]) > _RERUN_WINDOW:
        earlier = None
    renewal = _with_due_nodes(earlier or Renewal(since=now, old={}, old_serving=[]), fleet, expiring_within)

    def is_due(facts: Facts, *, serving: bool) -> bool:
        old = renewal["old_serving"] if serving else renewal["old"].get(facts["node_name"], [])
        unusable = invalid(facts["certificates"])
        return any(each["id"] in old or each in unusable for each in _leaves(facts["certificates"], serving=serving))

    # A server that is not healthy may have been stopped in the middle of its renewal.
    servers = [
        server
        for server in fleet.servers
        if is_due(server.facts, serving=False)
        or (server.control["unhealthy"] and server.facts["node_name"] in renewal["old"])
    ]
    stale = [server for server in fleet.servers if is_due(server.facts, serving=True)]
    # The first server that restarts gives all others a new serving certificate, unless they are down.
    down = [s for s in stale if s.control["unhealthy"] and (earlier or renewable(invalid(s.facts["certificates"])))]
    servers += [server for server in down if server not in servers]
    servers = servers or stale[:1]
    agents = {
        host: is_due(facts, serving=False)
        for host, facts in fleet.agents.items()
        if facts["node_name"] in renewal["old"]
    }
    return RenewalTargets(
        renewal,
        earlier is not None,
        servers,
        [host for host, due in agents.items() if due],
        [host for host, due in agents.items() if not due],
    )


def _with_due_nodes(earlier: Renewal, fleet: Fleet, expiring_within: float | None) -> Renewal:
    """All certificates of a node are renewed together. Without a period, what an earlier run chose stays as it is."""
    old, old_serving = dict(earlier["old"]), earlier["old_serving"]
    is_timed, of_servers = expiring_within is not None, set[str]()
    for facts in fleet.nodes.values():
        certificates, name = facts["certificates"], facts["node_name"]
        due = invalid(certificates, math.inf if expiring_within is None else expiring_within)
        kinds = {each["kind"] for each in renewable(due)}
        if kinds - {"serving"} and (is_timed or name not in old):
            old[name] = _ids(certificates, serving=False)
        of_servers.update(kinds if facts["control"] else ())
    if (of_servers and not old_serving) or (is_timed and "serving" in of_servers):
        old_serving = sorted({each for s in fleet.servers for each in _ids(s.facts["certificates"], serving=True)})
    return {"since": earlier["since"], "old": old, "old_serving": old_serving}


def _leaves(certificates: NodeCertificates, *, serving: bool) -> list[CertificateFacts]:
    return [each for each in renewable(certificates["found"]) if (each["kind"] == "serving") == serving]


def _ids(certificates: NodeCertificates, *, serving: bool) -> list[str]:
    return sorted({each["id"] for each in _leaves(certificates, serving=serving) if each["id"]})
