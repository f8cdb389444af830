"""What a job does to the cluster's processes, and what its workloads will notice, in words."""

from __future__ import annotations

import math
import typing as t

from ..._advised_commands import option
from ..._distribution import K3S, RKE2
from ..._facts.fleet import Fleet
from ..._facts.old_pods import RESTART_COMMAND
from ..._printable_text import listing

EVICTIONS = (
    "Workloads: old pods are evicted one at a time in each workload, the network plugin and cluster DNS first. "
    "A workload with a single replica is down until its new pod is Ready."
)
_WHAT_RESTARTS = {
    K3S.name: "k3s restarts as one process, with its datastore, API server and kubelet, so API clients must reconnect.",
    RKE2.name: "RKE2 restarts with its containerd and its kubelet. etcd and the API server keep running, "
    "unless their settings or certificates have changed since they started.",
}
# Rough times in seconds, on small hosts: until a restarted server has passed its checks, and an agent has its Lease.
_SERVER_RESTART = {K3S.name: 12, RKE2.name: 40}
_AGENT_RESTART = {K3S.name: 7, RKE2.name: 20}
_AGENT_TASK = 2
# A Node turns NotReady 50 s after its last renewal, which may be 10 s old already.
_LONGEST_SAFE_SILENCE = 40


def is_rke2(fleet: Fleet) -> bool:
    return any(server.facts["distribution"] == RKE2.name for server in fleet.servers)


def restart_lines(fleet: Fleet, restarted: t.Collection[str]) -> t.Iterator[str]:
    """For a plan that restarts the service on these hosts."""
    processes = _WHAT_RESTARTS[_distribution(fleet)]
    has_servers = any(server.host in restarted for server in fleet.servers)
    return (f"{line} {processes}" if has_servers else line for line in container_lines(fleet, restarted))


def container_lines(fleet: Fleet, restarted: t.Collection[str], *, is_over: bool = False) -> t.Iterator[str]:
    nodes = fleet.nodes
    if ending := [host for host in dict.fromkeys(restarted) if nodes[host]["stop_ends_pods"]]:
        yield (
            f"Workloads: every container on {listing(ending)} {'has restarted' if is_over else 'will restart'}, "
            "since the service's unit there lacks KillMode=process."
        )
    elif restarted and is_over:
        yield "Workloads: restarting the services left every container running."
    elif restarted:
        yield "Workloads: containers keep running while a service restarts. `kubectl logs` and `exec` fail meanwhile."


def old_pod_lines(trouble: str, *, restart: bool) -> t.Iterator[str]:
    yield f"Workloads: {trouble}" + (
        "" if restart else f" Add {option('restart_pods')}, or run later: {RESTART_COMMAND}"
    )
    if restart:
        yield EVICTIONS


def lease_lines(fleet: Fleet, agents: int, forks: int, servers_in_turn: int) -> t.Iterator[str]:
    """An agent is cut off from the first server's restart with a new CA until its own restart."""
    if not agents:
        return
    name = _distribution(fleet)
    # Servers that restart together come back one after another too.
    later_servers = max(servers_in_turn - 1, min(1, len(fleet.servers) - 1))
    silence = later_servers * _SERVER_RESTART[name] + math.ceil(agents / forks) * _AGENT_TASK + _AGENT_RESTART[name]
    yield f"Workloads: an agent may be unable to renew its Lease for about {silence} s, or longer on busy hosts."
    if silence > _LONGEST_SAFE_SILENCE:
        yield (
            "WARNING: that is long enough for its Node to turn NotReady. Services then send its pods no traffic, "
            "and after 5 minutes those pods are evicted."
            + (f" To shorten the gap, raise --forks from {forks} towards {agents}." if agents > forks else "")
        )


def _distribution(fleet: Fleet) -> str:
    return RKE2.name if is_rke2(fleet) else K3S.name
