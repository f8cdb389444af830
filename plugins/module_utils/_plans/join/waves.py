"""A join's orders as waves, and in words."""

from __future__ import annotations

import typing as t

from ..._facts.join_facts import DROP_IN, JOIN_TOKEN_PREFIX, ExistingServerFacts, join_token_name
from ..._facts.k3s_settings import is_placeholder, shares_kubeconfig
from ..._facts.survey import Member, Membership
from ..._steps.shared import (
    CreateBootstrapTokens,
    DeleteBootstrapTokens,
    ListNodesAndMembers,
    ReconnectAgent,
    SaveSnapshot,
)
from ..final_check import RunScope
from ..plan import Plan, Run, Wave
from ..shared.cluster_lock import lock_waves, unlock_wave
from ..shared.snapshots import kubectl_warning, snapshot_step
from .existing_cluster import ExistingCluster
from .plan_one_host import JoinRequest, PlannedJoin

SERVERS = "servers"  # A chain: after one fails, the rest are not tried. Agents still are.


def add_joins(
    plan: Plan, joins: t.Mapping[str, PlannedJoin], cluster: ExistingCluster, request: JoinRequest, run: Run
) -> None:
    server_facts = [cluster.api_host]
    for each in joins.values():
        if each.replaces:
            plan.before_agents.append(Wave(f"Delete the old {each.replaces.node}", server_facts, each.replaces))
    before, after = _member_counts(joins, cluster)
    if before == 1 < after:
        host = next((host for host, server in cluster.healthy.items() if server["datastore"] == "etcd"), None)
        if host:
            save = snapshot_step(
                cluster.hosts[host]["node_name"], cluster.server_facts["token"], run.now, "before-join"
            )
            plan.before_agents.append(Wave("Snapshot the datastore before a second member", [host], save))
    bootstrap_tokens, holders, has_snapshot = {}, {}, bool(plan.hosts_of(SaveSnapshot))
    for host, (name, step, inherited, *__, returns) in joins.items():
        step.snapshot = not has_snapshot
        own = [name for name in (step.token, step.agent_token) if name]
        needs = [*own, *inherited.holders, *filter(is_placeholder, (v for vs in step.config.values() for v in vs))]
        if step.token.startswith(JOIN_TOKEN_PREFIX):
            bootstrap_tokens[step.token] = f"Joins {name}"
        else:
            holders.update({**dict.fromkeys(own, cluster.api_host), **inherited.holders})
        if step.role == "server":
            plan.before_agents.append(Wave(f"Join {host}", [host], step, needs, SERVERS))
        elif returns:
            back = ReconnectAgent(step.token, [], step.ca_hash, step.url)
            plan.agents.append(Wave("Join the agents", [host], back, [step.token], OWN_HOST))
        else:
            plan.agents.append(Wave("Join the agents", [host], step, needs, OWN_HOST))
    for secret, host in holders.items():
        plan.holders.setdefault(host, []).append(secret)
    if bootstrap_tokens:
        plan.before_agents.append(
            Wave(
                "Mint a bootstrap token for each agent",
                server_facts,
                CreateBootstrapTokens(bootstrap_tokens, request.token_ttl),
                list(bootstrap_tokens),
            )
        )


def add_node_check(plan: Plan, joins: t.Mapping[str, PlannedJoin], cluster: ExistingCluster) -> None:
    joining = {host: each.name for host, each in joins.items() if each.shows_as_named}
    if joining:
        membership = Membership(nodes=[], members=[])
        plan.scope = RunScope(
            membership=membership, nodes=[], left_out={}, ignored=[], retires=False, restores=False, joining=joining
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


def add_lock(plan: Plan, servers: t.Mapping[str, ExistingServerFacts], run: Run, members: list[Member]) -> None:
    if servers and (plan.waves or plan.cleanup or any(server_facts["lock"] for server_facts in servers.values())):
        generation = max(server_facts["generation"] for server_facts in servers.values())
        plan.locking = lock_waves(list(servers), run, 2 * len(plan.before_agents) + 2, generation, members)
        plan.cleanup.append(unlock_wave(list(servers)))


def _member_counts(joins: t.Mapping[str, PlannedJoin], cluster: ExistingCluster) -> tuple[int, int]:
    """Once the replaced ones are gone, and once the new ones are in."""
    replaced = sum(bool(each.replaces and each.replaces.member) for each in joins.values())
    steps = (each.step for each in joins.values())
    added = sum(step.role == "server" and step.config.get("disable-etcd") != ["true"] for step in steps)
    before = len(cluster.server_facts["members"]) - replaced
    return before, before + added if before else 0


def describe(joins: t.Mapping[str, PlannedJoin], cluster: ExistingCluster) -> t.Iterator[str]:
    port = cluster.server_facts["setup"]["settings"].get("https-listen-port", ["6443"])
    for host, (name, step, inherited, replaces, __, returns) in joins.items():
        in_place = ", in place of the old Node" if replaces else ""
        if returns:
            yield f"{host}: missed a change of CAs, and comes back as {name}{in_place}"
        else:
            yield f"{host}: joins as {step.role} {name} through {step.url}{in_place}"
        yield from (f"{host}: inherits {line}" for line in inherited.lines())
        if step.config.get("https-listen-port", port) != port:
            yield f"{host}: has another https-listen-port, and the kubernetes Endpoints give one port for all servers"
    if joins:
        yield "Workloads: running pods are left as they are. DaemonSets start a pod on each new Node."
    before, after = _member_counts(joins, cluster)
    if before == 1 < after:
        yield "A snapshot is taken first. From the second member on, etcd's quorum needs a new server too."
    if after > before and after % 2 == 0:
        yield f"etcd will have {after} members. An even number is no safer than {after - 1}: add one more."


def summary(joins: t.Mapping[str, PlannedJoin]) -> list[str]:
    modes = {host: each.step.config.get("write-kubeconfig-mode") for host, each in joins.items()}
    private = [f"{DROP_IN} on {host}" for host, mode in modes.items() if mode and shares_kubeconfig(mode[-1])]
    effect = "Workloads: no running pod was moved or restarted. New pods can be scheduled on each Node that joined."
    return [*([effect] if joins else []), *kubectl_warning(private)]
