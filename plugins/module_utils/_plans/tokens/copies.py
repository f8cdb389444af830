"""The copies of retired tokens that a run leaves behind, on nodes and in the cluster."""

from __future__ import annotations

import collections
import typing as t

from ..._errors import RefusedError
from ..._facts.copies import describe_copy, holding, undoing_refusal
from ..._facts.fleet import Fleet
from ..._facts.steps import Restart, Rewrite
from ..._words import listing
from ..plan import Plan
from .request import Request
from .target import Target


def copy_refusals(fleet: Fleet, request: Request, target: Target, plan: Plan) -> t.Iterator[RefusedError]:
    changed = [] if request.allow_managed else plan.hosts_of(Rewrite, Restart)
    for host, facts, __ in fleet.servers:
        refusal = undoing_refusal(f"The server {host}", facts["copies"], set(target.stale(fleet.known)))
        if refusal and host in changed:
            yield refusal


def copy_lines(fleet: Fleet, target: Target) -> list[str]:
    """For the plan and for the summary."""
    return [*_on_nodes(fleet, target), *_in_the_cluster(fleet, target)]


def _on_nodes(fleet: Fleet, target: Target) -> t.Iterator[str]:
    retired = set(target.stale(fleet.known))
    hosts, gaps = collections.defaultdict(list), collections.defaultdict(list)
    for host, facts in fleet.nodes.items():
        # An agent is done with all but the token that it ends on.
        held = {facts["token"]["fingerprint"]} if facts["token"] and facts["token"]["kind"] == "password" else set()
        old = retired if facts["control"] else (retired | held | {target.token}) - {target.node_token}
        for copy in holding(facts["copies"], old):
            hosts[describe_copy(copy)].append(host)
        if facts["copies"]["cut_short"]:
            gaps[facts["copies"]["cut_short"]].append(host)
    for place, names in hosts.items():
        yield f"Still to update on {listing(names)}, since it holds an old token: {place}."
    for gap, names in gaps.items():
        yield f"The search for copies on {listing(names)} was cut short: {gap}."


def _in_the_cluster(fleet: Fleet, target: Target) -> t.Iterator[str]:
    retired = set(target.stale(fleet.known))
    searches = [s.control["objects"] for s in fleet.servers if s.control["objects"]]
    if target.agent_token and not target.current_agent_token:
        retired.add(target.token)  # From now on it joins no agent.
    places = dict.fromkeys(describe_copy(copy) for search in searches for copy in holding(search, retired))
    if places:
        yield f"Still to update in the cluster, or new machines cannot join with their token: {', '.join(places)}."
    for gap in dict.fromkeys(search["cut_short"] for search in searches if search and search["cut_short"]):
        yield f"The search of ConfigMaps and Secrets was cut short: {gap}."
    if retired and not searches:
        yield "ConfigMaps and Secrets were not searched for old tokens: the server that does so is down or left out."
