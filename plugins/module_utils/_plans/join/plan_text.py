"""A join in words: what will be done, and afterwards what is left for the user."""

from __future__ import annotations

import typing as t

from ..._facts.join_facts import DROP_IN, HostFacts
from ..._facts.k3s_settings import shares_kubeconfig
from ..shared.plan_text import kubectl_warning
from .existing_cluster import ExistingCluster
from .plan_one_host import PlannedJoin
from .waves import member_counts


def describe(
    joins: t.Mapping[str, PlannedJoin], hosts: t.Mapping[str, HostFacts], cluster: ExistingCluster
) -> t.Iterator[str]:
    port = cluster.server_facts["setup"]["settings"].get("https-listen-port", ["6443"])
    for host, (name, step, inherited, replaces, __, reconnects, __) in joins.items():
        in_place = ", in place of the old Node" if replaces else ""
        if reconnects:
            why = "missed a change of CAs" if cluster.is_cut_off(hosts[host]) else "has no valid certificate"
            yield f"{host}: {why}, and comes back as {name}{in_place}"
        else:
            yield f"{host}: joins as {step.role} {name} through {step.url}{in_place}"
        yield from (f"{host}: inherits {line}" for line in inherited.lines())
        if step.config.get("https-listen-port", port) != port:
            yield f"{host}: has another https-listen-port, and the kubernetes Endpoints give one port for all servers"
    if joins:
        yield "Workloads: running pods are left as they are. DaemonSets start a pod on each new Node."
    before, after = member_counts(joins, cluster)
    if before == 1 < after:
        yield "A snapshot is taken first. From the second member on, etcd's quorum needs a new server too."
    if after > before and after % 2 == 0:
        yield f"etcd will have {after} members. An even number is no safer than {after - 1}: add one more."


def summary(joins: t.Mapping[str, PlannedJoin]) -> list[str]:
    modes = {host: each.step.config.get("write-kubeconfig-mode") for host, each in joins.items()}
    private = [f"{DROP_IN} on {host}" for host, mode in modes.items() if mode and shares_kubeconfig(mode[-1])]
    effect = "Workloads: no running pod was moved or restarted. New pods can be scheduled on each Node that joined."
    return [*([effect] if joins else []), *kubectl_warning(private)]
