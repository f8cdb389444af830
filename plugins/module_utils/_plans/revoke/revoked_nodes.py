"""The Nodes to revoke: whether that can be done, and the fleet as it is without them."""

from __future__ import annotations

import dataclasses
import fnmatch
import typing as t

from ..._advised_commands import option
from ..._errors import RefusedError
from ..._facts.datastore_token import token_created_at
from ..._facts.fleet import Fleet, ServerView
from ..._facts.membership import node_of
from ..._facts.node_tokens import holds_token, recorded_tokens
from ..._facts.revocation_state import EVERYTHING
from ..._facts.survey import NodeFacts
from ..._printable_text import listing
from ..._tokens.timestamps import parse_timestamp
from ..._urls import split_url
from ..shared.refusals import Refusals
from ..shared.target_tokens import TargetTokens
from .request import RevokeRequest

_USE_EVERYTHING = f"That opens every CA key. Use the mode `everything`: add {option('revoke', EVERYTHING)}."


def without(fleet: Fleet, names: t.Collection[str]) -> Fleet:
    named = [node for node in fleet.membership["nodes"] if node["name"] in names]
    members, addresses = {node["member"] for node in named}, {node["address"] for node in named}

    def unaware(server: ServerView) -> ServerView:
        control = server.control.copy()
        control["server_nodes"] = [node for node in control["server_nodes"] if node not in named]
        control["other_nodes"] = [node for node in control["other_nodes"] if node["name"] not in names]
        control["members"] = [m for m in control["members"] if m["name"] not in members and node_of(m) not in names]
        control["apiservers"] = [each for each in control["apiservers"] if _host_of(f"https://{each}") not in addresses]
        return server._replace(control=control)

    out = {host: facts for host, facts in fleet.nodes.items() if facts["node_name"] in names}
    return dataclasses.replace(
        fleet,
        servers=[unaware(server) for server in fleet.servers if server.host not in out],
        agents={host: facts for host, facts in fleet.agents.items() if host not in out},
        revoked={**fleet.revoked, **out},
    )


def name_refusals(fleet: Fleet, request: RevokeRequest) -> Refusals:
    """After a slip of the pen, the node that was meant would be given the new token."""
    revocation = fleet.revocation
    known = {node["name"] for node in fleet.membership["nodes"]} | set(map(node_of, fleet.membership["members"]))
    known.update(facts["node_name"] for facts in fleet.nodes.values())
    known.update(revocation["banned"] if revocation else ())
    is_listed = any(not server.control["unhealthy"] for server in fleet.servers)
    excused = request.fleet.ignored_nodes
    unknown = [name for name in request.nodes if name not in known]
    if is_listed and (unknown := [n for n in unknown if not any(fnmatch.fnmatchcase(n, each) for each in excused)]):
        yield RefusedError(
            f"The cluster has no Node named {listing(unknown)}",
            "Name it as `kubectl get nodes` does. If it is deleted already, list it in k3stoken_ignore_nodes too.",
        )


def server_refusals(fleet: Fleet, request: RevokeRequest) -> Refusals:
    """Whether a server that is named can be revoked at all."""
    named = _named_servers(fleet, request)
    places = {place for node in named for place in (_short(node["name"]), node["address"])}
    if followers := [host for host, place in _joined_through(fleet, request).items() if _short(place) in places]:
        yield RefusedError(
            f"{listing(followers)} join through a server that is to be revoked, and would send it the new token",
            "Point their `server` setting at one that stays, then run again. They need no restart for that.",
        )
    serving = {_host_of(f"https://{each}") for server in fleet.servers for each in server.control["apiservers"]}
    if alive := [node["name"] for node in named if node["address"] in serving]:
        yield RefusedError(
            f"{listing(alive)} still serves from the external datastore, and no CA keeps it from that",
            "Stop it, or change the datastore's password on the other servers. Then run again.",
        )


def cautions(fleet: Fleet, request: RevokeRequest) -> t.Iterator[str]:
    """We cannot know where a load balancer or a DNS name leads."""
    named = listing(node["name"] for node in _named_servers(fleet, request))
    known = {place for node in fleet.membership["nodes"] for place in (node["name"], node["address"])}
    if named and (others := sorted(set(_joined_through(fleet, request).values()) - known)):
        yield f"Make sure first that {listing(others)} cannot lead to {named}: nodes will send the new token there."


def _named_servers(fleet: Fleet, request: RevokeRequest) -> list[NodeFacts]:
    return [n for n in fleet.membership["nodes"] if n["name"] in request.nodes and (n["control_plane"] or n["member"])]


def _joined_through(fleet: Fleet, request: RevokeRequest) -> dict[str, str]:
    staying = ((host, facts) for host, facts in fleet.nodes.items() if facts["node_name"] not in request.nodes)
    return {host: str(_host_of(facts["server"])) for host, facts in staying if facts["server"]}


def _short(place: str) -> str:
    return place if place.replace(".", "").isdecimal() else place.partition(".")[0]


def server_token_refusals(fleet: Fleet, request: RevokeRequest, present: TargetTokens) -> Refusals:
    """For the mode `clients`. Only the servers' record speaks for a Node. Its own survey can only speak against it."""
    surveyed = {facts["node_name"]: facts for facts in [*fleet.revoked.values(), *fleet.nodes.values()]}
    servers = {node["name"] for node in fleet.membership["nodes"] if node["control_plane"] or node["member"]}
    servers.update(
        map(node_of, fleet.membership["members"]), (name for name, each in surveyed.items() if each["control"])
    )
    shared, recorded = _why_agents_had_it(fleet, present), recorded_tokens(fleet.checkpoints)
    revoked_before = fleet.revocation["banned"] if fleet.revocation else []
    servers.update(name for name, each in recorded.items() if each["kind"] == "server" and name not in revoked_before)
    harmless = ["bootstrap"] if present.agent_token in (None, present.current) else ["bootstrap", "agent"]
    for name in request.nodes:
        facts, record = surveyed.get(name), recorded.get(name)
        if name in servers:
            yield RefusedError(f"{name} is a server, so it holds the server token", _USE_EVERYTHING)
        elif (facts and holds_token(facts, present.current)) or (record and present.current in record["server_tokens"]):
            yield RefusedError(f"{name} holds the server token", _USE_EVERYTHING)
        elif shared and not (record and record["kind"] in harmless):
            unknown = "" if record else ", and the servers have no record of the token that this Node was given"
            yield RefusedError(f"{name} could have held the server token: {shared}{unknown}", _USE_EVERYTHING)


def _why_agents_had_it(fleet: Fleet, present: TargetTokens) -> str | None:
    if present.agent_token in (None, present.current):
        return "the cluster has no agent token of its own"
    born = [parse_timestamp(entry["created"]) or 0.0 for entry in fleet.keyring["tokens"] if entry["role"] == "agent"]
    is_older = born and token_created_at(fleet, "server", present.current) < min(born)
    return "it has not been rotated since the cluster got an agent token" if is_older else None


def _host_of(url: str) -> str | None:
    return split_url(url).hostname
