"""The waves that restart agents onto a cluster that was restored, or that has other CAs than they know."""

from __future__ import annotations

import dataclasses
import typing as t

from ..._errors import RefusedError
from ..._facts.fleet import Fleet, ServerView
from ..._facts.join_facts import join_token_name
from ..._facts.survey import Facts
from ..._steps.shared_steps import CreateBootstrapTokens, DeleteBootstrapTokens, ReconnectAgent
from ..plan import OWN_HOST, Plan, Run, Wave

_SHORTEST_TOKEN_LIFE = 3600.0


class AgentsToReconnect(t.NamedTuple):
    agents: t.Mapping[str, Facts]
    step: ReconnectAgent  # Each agent gets it with its own token.
    node_token: str  # For the agents that hold a password.
    api_host: str  # The server that creates a bootstrap token for each other agent.
    certified: t.Collection[str] = ()  # The Nodes that get in on their certificates, and so need no new token.
    new_node_passwords: t.Collection[str] = ()  # The hosts that drop their node password.


def api_server(fleet: Fleet, *preferred: ServerView) -> ServerView:
    found = next((server for server in [*preferred, *fleet.servers] if server.control["apiserver"]), None)
    if found is None:
        raise RefusedError("No server in this run has an API server", "Include one.")
    return found


def join_url(server: ServerView) -> str:
    if not server.control["url"]:
        raise RefusedError(f"The address of {server.host} is not known", "Give it a node-ip.")
    return server.control["url"]


def add_reconnects(plan: Plan, reconnect: AgentsToReconnect, run: Run) -> None:
    bootstrap_tokens: dict[str, str] = {}
    alike: dict[tuple[str | None, bool], list[str]] = {}
    for host, facts in reconnect.agents.items():
        held, name = facts["token"], facts["node_name"]
        token: str | None = reconnect.node_token if held and held["kind"] == "password" else None
        if not token and not (held and facts["ca_digest"] and name in reconnect.certified):
            token = join_token_name(name)
            bootstrap_tokens[token] = f"Brings back {name}"
        alike.setdefault((token, host in reconnect.new_node_passwords), []).append(host)
    title = "Restart the agents" + (f", {plan.agents_at_once} at a time" if plan.agents_at_once else "")
    for (token, new_node_password), hosts in alike.items():
        step = dataclasses.replace(reconnect.step, token=token, new_node_password=new_node_password)
        plan.agents.append(Wave(title, hosts, step, [token] if token else [], OWN_HOST))
    if bootstrap_tokens:
        create = CreateBootstrapTokens(bootstrap_tokens, max(_SHORTEST_TOKEN_LIFE, plan.longest_time(run)))
        title = "Create a bootstrap token for each agent that needs one"
        plan.before_agents.append(Wave(title, [reconnect.api_host], create, [*bootstrap_tokens]))
        plan.cleanup.append(
            Wave("Revoke the bootstrap tokens", [reconnect.api_host], DeleteBootstrapTokens(sorted(bootstrap_tokens)))
        )


def add_leftover_token_deletion(plan: Plan, fleet: Fleet) -> None:
    """A killed run has left its lock, and perhaps the bootstrap token of an agent that is back by now."""
    holders = (facts for facts in fleet.agents.values() if facts["token"] and facts["token"]["kind"] == "bootstrap")
    planned = {
        name for wave in plan.cleanup if isinstance(wave.step, DeleteBootstrapTokens) for name in wave.step.tokens
    }
    left = {join_token_name(facts["node_name"]) for facts in holders} - planned
    if left and any(fleet.locks.values()):
        title = "Revoke the bootstrap tokens that a killed run has left"
        plan.cleanup.append(Wave(title, [api_server(fleet).host], DeleteBootstrapTokens(sorted(left))))
