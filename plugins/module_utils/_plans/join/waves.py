"""A join's orders as waves, and in words."""

from __future__ import annotations

import typing as t

from ..._facts.joining import DROP_IN, JOIN_TOKEN_PREFIX, SeedFacts
from ..._facts.settings import is_placeholder, shares_kubeconfig
from ..._facts.steps import Count, Mint, Return, Revoke, Save
from ..._facts.survey import Member, Roll
from ..locking import lock_waves, unlock_wave
from ..notes import kubectl_warning, snapshot_step
from ..plan import NO_CHAIN, Plan, Run, Wave
from ..verdict import Scope
from .cluster import Cluster
from .orders import Order, Request, token_name

SERVERS = "servers"  # A chain: after one fails, the rest are not tried. Agents still are.


def add_joins(plan: Plan, orders: t.Mapping[str, Order], cluster: Cluster, request: Request, run: Run) -> None:
    seed = [cluster.seed_host]
    for each in orders.values():
        if each.replaces:
            plan.opening.append(Wave(f"Delete the old {each.replaces.node}", seed, each.replaces))
    before, after = _member_counts(orders, cluster)
    if before == 1 < after:
        host = next((host for host, server in cluster.healthy.items() if server["datastore"] == "etcd"), None)
        if host:
            save = snapshot_step(cluster.hosts[host]["node_name"], cluster.seed["token"], run.now, "before-join")
            plan.opening.append(Wave("Snapshot the datastore before a second member", [host], save))
    minted, holders, has_snapshot = {}, {}, bool(plan.hosts_of(Save))
    for host, (name, step, inherited, *__, returns) in orders.items():
        step.snapshot = not has_snapshot
        own = [name for name in (step.token, step.agent_token) if name]
        needs = [*own, *inherited.holders, *filter(is_placeholder, (v for vs in step.config.values() for v in vs))]
        if step.token.startswith(JOIN_TOKEN_PREFIX):
            minted[step.token] = f"Joins {name}"
        else:
            holders.update({**dict.fromkeys(own, cluster.seed_host), **inherited.holders})
        if step.role == "server":
            plan.opening.append(Wave(f"Join {host}", [host], step, needs, SERVERS))
        elif returns:
            back = Return(step.token, [], step.ca_hash, step.url)
            plan.agents.append(Wave("Join the agents", [host], back, [step.token], NO_CHAIN))
        else:
            plan.agents.append(Wave("Join the agents", [host], step, needs, NO_CHAIN))
    for secret, host in holders.items():
        plan.holders.setdefault(host, []).append(secret)
    if minted:
        plan.opening.append(
            Wave("Mint a bootstrap token for each agent", seed, Mint(minted, request.token_ttl), list(minted))
        )


def add_count(plan: Plan, orders: t.Mapping[str, Order], cluster: Cluster) -> None:
    joining = {host: each.name for host, each in orders.items() if each.shows_as_named}
    if joining:
        roll = Roll(nodes=[], members=[])
        plan.scope = Scope(roll=roll, nodes=[], left_out={}, ignored=[], retires=False, restores=False, joining=joining)
        plan.closing.append(Wave("Count the Nodes", [cluster.seed_host], Count()))


def add_revocation(plan: Plan, orders: t.Mapping[str, Order], cluster: Cluster, names: list[str]) -> None:
    """Also of the tokens that a killed run left for these hosts."""
    left = set(map(token_name, names)) & set(cluster.facts["join_tokens"])
    tokens = left | {each.step.token for each in orders.values() if each.step.token.startswith(JOIN_TOKEN_PREFIX)}
    if tokens:
        plan.cleanup.append(Wave("Revoke the bootstrap tokens", [cluster.seed_host], Revoke(sorted(tokens))))


def add_lock(plan: Plan, servers: t.Mapping[str, SeedFacts], run: Run, members: list[Member]) -> None:
    if servers and (plan.work or plan.cleanup or any(seed["lock"] for seed in servers.values())):
        generation = max(seed["generation"] for seed in servers.values())
        plan.recording = lock_waves(list(servers), run, 2 * len(plan.opening) + 2, generation, members)
        plan.cleanup.append(unlock_wave(list(servers)))


def _member_counts(orders: t.Mapping[str, Order], cluster: Cluster) -> tuple[int, int]:
    """Once the replaced ones are gone, and once the new ones are in."""
    replaced = sum(bool(each.replaces and each.replaces.member) for each in orders.values())
    steps = (each.step for each in orders.values())
    added = sum(step.role == "server" and step.config.get("disable-etcd") != ["true"] for step in steps)
    before = len(cluster.seed["members"]) - replaced
    return before, before + added if before else 0


def describe(orders: t.Mapping[str, Order], cluster: Cluster) -> t.Iterator[str]:
    port = cluster.seed["setup"]["settings"].get("https-listen-port", ["6443"])
    for host, (name, step, inherited, replaces, __, returns) in orders.items():
        in_place = ", in place of the old Node" if replaces else ""
        if returns:
            yield f"{host}: missed a change of CAs, and comes back as {name}{in_place}"
        else:
            yield f"{host}: joins as {step.role} {name} through {step.url}{in_place}"
        yield from (f"{host}: inherits {line}" for line in inherited.lines())
        if step.config.get("https-listen-port", port) != port:
            yield f"{host}: has another https-listen-port, and the kubernetes Endpoints give one port for all servers"
    if orders:
        yield "Workloads: running pods are left as they are. DaemonSets start a pod on each new Node."
    before, after = _member_counts(orders, cluster)
    if before == 1 < after:
        yield "A snapshot is taken first. From the second member on, etcd's quorum needs a new server too."
    if after > before and after % 2 == 0:
        yield f"etcd will have {after} members. An even number is no safer than {after - 1}: add one more."


def summary(orders: t.Mapping[str, Order]) -> list[str]:
    modes = {host: each.step.config.get("write-kubeconfig-mode") for host, each in orders.items()}
    private = [f"{DROP_IN} on {host}" for host, mode in modes.items() if mode and shares_kubeconfig(mode[-1])]
    effect = "Workloads: no running pod was moved or restarted. New pods can be scheduled on each Node that joined."
    return [*([effect] if orders else []), *kubectl_warning(private)]
