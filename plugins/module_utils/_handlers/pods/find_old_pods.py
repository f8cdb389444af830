"""The pods that use the API, and that are older than the last restore or the last change of the server CA."""

from __future__ import annotations

import collections
import hashlib
import math
import typing as t

from ..._cluster.pods import Budget, Pod, Pods
from ..._facts.old_pods import RESTART_COMMAND, OldPodCount
from ..._facts.revocation_state import REVOKE_FORMAT, ca_history
from ..._printable_text import listing
from ..._server.checkpoint_files import checkpoint_file
from ..._server.k3s_server import Server
from ..._steps.shared_steps import CountOldPods, ListOldPods
from ..step_context import StepContext
from ..step_outcome import Outcome


class OldPods:
    def __init__(self, server: Server, restored: float | None) -> None:
        """Each namespace's copy of the CA shows, by the cluster's own clock, when the CA changed."""
        pods = Pods(server.api)
        retired = {trust["ca_digest"] for trust in ca_history(checkpoint_file(server, REVOKE_FORMAT).read())}
        retired.discard(hashlib.sha256(server.ca).hexdigest())
        changed = {name: math.inf if ca.digest in retired else ca.changed for name, ca in pods.root_cas().items()}
        restored = server.clock.now() if restored is None else restored
        self.all = [
            pod
            for pod in pods.all()
            # A pod that waits for a Node has not been given a token yet.
            if pod.uses_api
            and pod.node
            and pod.deleted_by is None
            and pod.created <= max(restored, changed.get(pod.namespace, 0.0))
        ]
        self.evictable = [pod for pod in self.all if pod.workload]
        self.namespaces_on_old_ca = sorted(
            {p.namespace for p in self.evictable if changed.get(p.namespace) == math.inf}
        )

    def left_to_the_user(self) -> list[str]:
        names = sorted(str(pod) for pod in self.all if not pod.workload)
        line = "No controller would replace these pods, so they are never evicted. They must restart"
        return [f"{line}: {', '.join(names)}."] if names else []


def count_old_pods(context: StepContext, step: CountOldPods) -> Outcome:
    server = context.server
    old, ready = OldPods(server, step.restored), ready_nodes(server)
    due = [pod for pod in old.evictable if pod.node in ready]
    budgets = Pods(server.api).budgets() if due else []
    answer = OldPodCount(
        due=len(due),
        left=[*old.left_to_the_user(), *on_offline_nodes([pod for pod in old.evictable if pod.node not in ready])],
        obstacles=list(dict.fromkeys(filter(None, (lasting_obstacle(pod, budgets) for pod in due if pod.ready)))),
    )
    return Outcome(False, f"{len(due)} pod(s) are due for a restart", answer=answer)


def list_old_pods(context: StepContext, step: ListOldPods) -> Outcome:
    old = OldPods(context.server, step.restored)
    counts = collections.Counter(
        pod.workload for pod in sorted(old.evictable, key=lambda pod: (pod.order, pod.namespace))
    )
    workloads = listing(f"{workload} ({count})" for workload, count in counts.items())
    note = f"{len(old.evictable)} pod(s) must restart, in {workloads}. To restart them all, run: {RESTART_COMMAND}"
    notes = [*([note] if counts else []), *old.left_to_the_user()]
    return Outcome(False, f"{len(old.all)} pod(s) must restart", notes=notes)


def ready_nodes(server: Server) -> set[str]:
    return {node["name"] for node in server.nodes.all() if node["ready"]}


def on_offline_nodes(pods: t.Collection[Pod]) -> list[str]:
    nodes = listing(sorted({pod.node for pod in pods}))
    line = f"{len(pods)} pod(s) were not restarted, since their Nodes are not Ready: {nodes}."
    return [f"{line} Once those are back, run: {RESTART_COMMAND}"] if pods else []


def lasting_obstacle(pod: Pod, budgets: t.Iterable[Budget]) -> str | None:
    """Why no wait would let this pod be evicted."""
    own = [budget for budget in budgets if budget.covers(pod)]
    if len(own) > 1:
        return (
            f"The disruption budgets {listing(map(str, own))} cover the same pods of {pod.workload}, "
            "and Kubernetes evicts no such pod. Keep only one budget."
        )
    if own and own[0].can_never_be_met:
        return (
            f"The disruption budget {own[0]} can never be met: it needs {own[0].needed} Ready pod(s), and covers "
            f"{own[0].expected}. Add a replica to {pod.workload}, or relax the budget."
        )
    return None
