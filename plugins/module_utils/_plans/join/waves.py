"""The hosts' joins as waves."""

from __future__ import annotations

import typing as t

from ..._facts.join_facts import JOIN_TOKEN_PREFIX, join_token_name
from ..._facts.k3s_settings import is_placeholder
from ..._facts.node_tokens import NodeToken, merged, recorded_tokens
from ..._facts.survey import Membership
from ..._steps.shared_steps import (
    CreateBootstrapTokens,
    DeleteBootstrapTokens,
    ListNodesAndMembers,
    ReconnectAgent,
    RecordNodeTokens,
    SaveSnapshot,
)
from ..final_check import RunScope
from ..plan import LATER_SERVERS, OWN_HOST, Plan, Run, Wave
from ..shared.snapshots import snapshot_step
from ..shared.token_records import NODE_TOKENS_TITLE
from .existing_cluster import ExistingCluster
from .plan_one_host import JoinRequest, PlannedJoin


def add_joins(
    plan: Plan, joins: t.Mapping[str, PlannedJoin], cluster: ExistingCluster, request: JoinRequest, run: Run
) -> None:
    api = [cluster.api_host]
    for each in joins.values():
        if each.replaces:
            plan.before_agents.append(Wave(f"Delete the old {each.replaces.node}", api, each.replaces))
    before, after = member_counts(joins, cluster)
    if before == 1 < after:
        host = next((host for host, server in cluster.healthy.items() if server["datastore"] == "etcd"), None)
        if host:
            save = snapshot_step(
                cluster.hosts[host]["node_name"], cluster.server_facts["token"], run.now, "before-join"
            )
            plan.before_agents.append(Wave("Snapshot the datastore before a second member", [host], save))
    bootstrap_tokens, holders, has_snapshot = {}, {}, bool(plan.hosts_of(SaveSnapshot))
    for host, planned in joins.items():
        name, step, inherited = planned.name, planned.step, planned.inherited
        step.snapshot = not has_snapshot
        own = [name for name in (step.token, step.agent_token) if name]
        needs = [*own, *inherited.holders, *filter(is_placeholder, (v for vs in step.config.values() for v in vs))]
        if step.token.startswith(JOIN_TOKEN_PREFIX):
            bootstrap_tokens[step.token] = f"Joins {name}"
        else:
            holders.update({**dict.fromkeys(own, cluster.api_host), **inherited.holders})
        if step.role == "server":
            plan.before_agents.append(Wave(f"Join {host}", [host], step, needs, LATER_SERVERS))
        elif planned.reconnects:
            reconnect = ReconnectAgent(step.token, [], step.ca_hash, step.url, new_keys=True)
            plan.agents.append(Wave("Join the agents", [host], reconnect, [step.token], OWN_HOST))
        else:
            plan.agents.append(Wave("Join the agents", [host], step, needs, OWN_HOST))
    for secret, host in holders.items():
        plan.holders.setdefault(host, []).append(secret)
    if bootstrap_tokens:
        plan.before_agents.append(
            Wave(
                "Create a bootstrap token for each agent",
                api,
                CreateBootstrapTokens(bootstrap_tokens, request.token_ttl),
                list(bootstrap_tokens),
            )
        )


def node_token_record(joins: t.Mapping[str, PlannedJoin], cluster: ExistingCluster) -> list[Wave]:
    """An agent that had k3s before may have had any token, so only a survey of its files can vouch for it."""
    given: dict[str, NodeToken] = {}
    for each in joins.values():
        if each.step.role == "server":
            given[each.name] = {"kind": "server", "server_tokens": []}
        elif each.is_fresh:
            is_bootstrap = each.step.token.startswith(JOIN_TOKEN_PREFIX)
            given[each.name] = {"kind": "bootstrap" if is_bootstrap else "agent", "server_tokens": []}
    recorded = recorded_tokens(server["checkpoints"] for server in cluster.servers.values())
    step = RecordNodeTokens({"nodes": merged(recorded, given)})
    return [Wave(NODE_TOKENS_TITLE, list(cluster.servers), step)] if given else []


def add_node_check(plan: Plan, joins: t.Mapping[str, PlannedJoin], cluster: ExistingCluster) -> None:
    joining = {host: each.name for host, each in joins.items() if each.shows_as_named}
    if joining:
        membership = Membership(nodes=[], members=[])
        plan.scope = RunScope(
            membership=membership,
            nodes=[],
            left_out={},
            ignored=[],
            retires=False,
            restores=False,
            renews=False,
            joining=joining,
        )
        plan.after_agents.append(Wave("Count the Nodes", [cluster.api_host], ListNodesAndMembers()))


def add_token_deletion(
    plan: Plan, joins: t.Mapping[str, PlannedJoin], cluster: ExistingCluster, names: list[str]
) -> None:
    """Also of the tokens that a killed run left for these hosts."""
    left = set(map(join_token_name, names)) & set(cluster.facts["join_tokens"])
    tokens = left | {each.step.token for each in joins.values() if each.step.token.startswith(JOIN_TOKEN_PREFIX)}
    if tokens:
        plan.cleanup.append(
            Wave("Revoke the bootstrap tokens", [cluster.api_host], DeleteBootstrapTokens(sorted(tokens)))
        )


def member_counts(joins: t.Mapping[str, PlannedJoin], cluster: ExistingCluster) -> tuple[int, int]:
    """Once the replaced ones are gone, and once the new ones are in."""
    replaced = sum(bool(each.replaces and each.replaces.member) for each in joins.values())
    steps = (each.step for each in joins.values())
    added = sum(step.role == "server" and step.config.get("disable-etcd") != ["true"] for step in steps)
    before = len(cluster.server_facts["members"]) - replaced
    return before, before + added if before else 0
