"""The copies of retired tokens that a run leaves behind, on nodes and in the cluster."""

from __future__ import annotations

import collections
import typing as t

from ..._errors import RefusedError
from ..._facts.fleet import Fleet
from ..._facts.token_copies import copies_holding, describe_copy, old_token_returns_refusal
from ..._printable_text import listing
from ..._steps.rotate_steps import RestartWithNewToken, RewriteServerToken
from ..plan import Plan
from .fleet_request import FleetRequest
from .target_tokens import TargetTokens


def copy_refusals(fleet: Fleet, request: FleetRequest, target: TargetTokens, plan: Plan) -> t.Iterator[RefusedError]:
    changed = [] if request.allow_managed else plan.hosts_of(RewriteServerToken, RestartWithNewToken)
    for host, facts, __ in fleet.servers:
        refusal = old_token_returns_refusal(f"The server {host}", facts["copies"], set(target.stale))
        if refusal and host in changed:
            yield refusal


def copy_lines(fleet: Fleet, target: TargetTokens) -> list[str]:
    """For the plan and for the summary."""
    return [*_on_nodes(fleet, target), *_in_the_cluster(fleet, target)]


def _on_nodes(fleet: Fleet, target: TargetTokens) -> t.Iterator[str]:
    retired = set(target.stale)
    hosts, gaps = collections.defaultdict(list), collections.defaultdict(list)
    for host, facts in fleet.nodes.items():
        # An agent is done with all but the token that it ends on.
        held = {facts["token"]["fingerprint"]} if facts["token"] and facts["token"]["kind"] == "password" else set()
        old = retired if facts["control"] else (retired | held | {target.token}) - {target.node_token}
        for copy in copies_holding(facts["copies"], old):
            hosts[describe_copy(copy)].append(host)
        if facts["copies"]["cut_short"]:
            gaps[facts["copies"]["cut_short"]].append(host)
    for place, names in hosts.items():
        yield f"Still to update on {listing(names)}, since it holds an old token: {place}."
    for gap, names in gaps.items():
        yield f"The search for copies on {listing(names)} was cut short: {gap}."


def _in_the_cluster(fleet: Fleet, target: TargetTokens) -> t.Iterator[str]:
    retired = set(target.stale)
    searches = [s.control["objects"] for s in fleet.servers if s.control["objects"]]
    if target.agent_token and not target.current_agent_token:
        retired.add(target.token)  # From now on it joins no agent.
    places = dict.fromkeys(describe_copy(copy) for search in searches for copy in copies_holding(search, retired))
    if places:
        yield f"Still to update in the cluster, or new machines cannot join with their token: {', '.join(places)}."
    for gap in dict.fromkeys(search["cut_short"] for search in searches if search and search["cut_short"]):
        yield f"The search of ConfigMaps and Secrets was cut short: {gap}."
    if retired and not searches:
        yield "ConfigMaps and Secrets were not searched for old tokens: the server that does so is down or left out."
