"""Evict old pods: one at a time in each workload, many workloads at once, and never against a disruption budget."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools

from ..._cluster.kube.api import ApiError
from ..._cluster.pods import OTHER, Budget, Pod, Pods
from ..._errors import ClusterError
from ..._facts.old_pods import RESTART_COMMAND
from ..._printable_text import listing
from ..._server.k3s_server import Server
from ..._steps.shared_steps import RestartOldPods
from ..step_context import StepContext
from ..step_outcome import Outcome
from .find_old_pods import OldPods, lasting_obstacle, on_offline_nodes, ready_nodes

_MOST_WORKLOADS_AT_ONCE = 20
_INTERVAL = 1.0
_DELETION_MARGIN = 30.0  # A pod that is still there so long after its grace period is stuck, and is not waited for.
_LONGEST_GRACE = 3600.0
_LASTING_AFTER = 10.0  # A budget's status follows its pods with a delay.
_NODE_TIMEOUT = 15.0  # An agent that has just restarted needs a moment to be Ready.


def restart_old_pods(context: StepContext, step: RestartOldPods) -> Outcome:
    server, restored, timeout = context.server, step.restored, context.timeouts.timeout
    old = _once_the_ca_is_published(server, server.clock.now() if restored is None else restored, timeout)
    for __ in server.clock.poll(min(timeout, _NODE_TIMEOUT), _INTERVAL):
        if {pod.node for pod in old.evictable} <= ready_nodes(server):
            break
    if old.evictable:
        server.clock.sleep(1)  # A pod's date has whole seconds, and a replacement must not count as old.
    restart = _Restart(server, old.evictable, timeout)
    restart.run()
    done = f"Restarted {len(restart.evicted)} pod(s)"
    if restart.problems:
        raise ClusterError(
            "\n".join([f"{done}, and {restart.count_left()} are left.", *restart.problems]),
            f"Then run: {RESTART_COMMAND}",
        )
    notes = [f"{done}, within their disruption budgets."] if restart.evicted else []
    notes += [*restart.notes, *on_offline_nodes(restart.offline), *old.left_to_the_user()]
    return Outcome(bool(restart.evicted), done.lower(), notes=notes)


def _once_the_ca_is_published(server: Server, restored: float, timeout: float) -> OldPods:
    """Until the controller manager has done that, a new pod would be given the old CA."""
    problem = ""
    for __ in server.clock.poll(timeout, _INTERVAL):
        try:
            old = OldPods(server, restored)
        except ClusterError as error:
            problem = error.cause
            continue
        if not old.namespaces_on_old_ca:
            return old
        problem = f"the ConfigMap kube-root-ca.crt still has the old CA in {listing(old.namespaces_on_old_ca)}"
    raise ClusterError(f"No pod was evicted: {problem}", f"Check the control plane, then run: {RESTART_COMMAND}")


@dataclasses.dataclass
class _Workload:
    name: str
    namespace: str
    waiting_since: float
    size: int = 0  # How many pods it must have again before its next eviction.
    lost_a_ready_pod: bool = False
    ending_since: float | None = None  # While one of its pods is within its grace period.


class _View:
    """The cluster at one moment."""

    def __init__(self, server: Server) -> None:
        self._pods = Pods(server.api)
        self.ready_nodes = ready_nodes(server)
        self.by_workload: dict[str | None, list[Pod]] = collections.defaultdict(list)
        for pod in self._pods.all():
            self.by_workload[pod.workload].append(pod)

    @functools.cached_property
    def budgets(self) -> list[Budget]:
        return self._pods.budgets()

    def is_reachable(self, pod: Pod) -> bool:
        return not pod.node or pod.node in self.ready_nodes


class _Restart:
    def __init__(self, server: Server, old: list[Pod], timeout: float) -> None:
        self._server = server
        self._clock = server.clock
        self._timeout = timeout
        self._old = {pod.uid: pod for pod in old}
        self._unfinished: dict[str, _Workload] = {}
        self.evicted: set[str] = set()
        self.offline: list[Pod] = []
        self.problems: list[str] = []
        self.notes: list[str] = []

    def count_left(self) -> int:
        return len(self._old) - len(self.evicted)

    def run(self) -> None:
        for order, pods in itertools.groupby(sorted(self._old.values(), key=_order), _order):
            now = self._clock.monotonic()
            self._unfinished = {str(p.workload): _Workload(str(p.workload), p.namespace, now) for p in pods}
            self._finish_workloads()
            if self.problems and order != OTHER:
                self.problems.append("No other pod was evicted, since a new pod needs the network plugin and DNS.")
                return

    def _finish_workloads(self) -> None:
        answered = self._clock.monotonic()
        while self._unfinished:
            began = self._clock.monotonic()
            try:
                view = _View(self._server)
                for workload in list(self._unfinished.values()):
                    self._advance(workload, view)
                answered = self._clock.monotonic()
            except ClusterError as error:
                if self._clock.monotonic() - answered > self._timeout:
                    self.problems.append(f"The API has not answered for {self._timeout:g} s: {error.cause}.")
                    return
            if self._unfinished:  # A large cluster is asked less often.
                self._clock.sleep(max(_INTERVAL, min(self._clock.monotonic() - began, 10 * _INTERVAL)))

    def _advance(self, workload: _Workload, view: _View) -> None:
        pods = view.by_workload[workload.name]
        staying = [pod for pod in pods if pod.deleted_by is None and pod.uid not in self.evicted]
        old = [pod for pod in staying if pod.uid in self._old]
        due = [pod for pod in old if view.is_reachable(pod)]
        ending = [pod for pod in pods if pod not in staying]
        if any(view.is_reachable(p) and self._clock.now() < (p.deleted_by or 0) + _DELETION_MARGIN for p in ending):
            self._await_grace_period(workload, ending)
            return
        workload.ending_since = None
        unready = [pod for pod in staying if pod.uid not in self._old and view.is_reachable(pod) and not pod.ready]
        is_short = len(staying) + sum(not view.is_reachable(pod) for pod in ending) < workload.size
        if not is_short and not unready:
            workload.size = 0
        # Evicting a pod that is not Ready costs the workload nothing, so that waits for no replacement.
        not_ready = [pod for pod in due if not pod.ready]
        if not_ready and self._evict(workload, not_ready, len(staying), view):
            return
        if (is_short or unready) and (due or workload.size):
            self._await_replacement(workload, unready, is_needed=bool(due) or workload.lost_a_ready_pod)
        elif not due:
            self.offline += old
            del self._unfinished[workload.name]
        elif not not_ready:
            self._evict(workload, due[:1], len(staying), view)

    def _await_grace_period(self, workload: _Workload, ending: list[Pod]) -> None:
        """That time does not count against the replacement."""
        workload.waiting_since = now = self._clock.monotonic()
        workload.ending_since = workload.ending_since or now
        if now - workload.ending_since > max(self._timeout, _LONGEST_GRACE):
            waited = f"{now - workload.ending_since:.0f} s"
            self._give_up(workload, f"{workload.name}: {ending[0]} is still terminating after {waited}. Let it end.")

    def _await_replacement(self, workload: _Workload, unready: list[Pod], *, is_needed: bool) -> None:
        if self._clock.monotonic() - workload.waiting_since > self._timeout:
            symptom = f"its new pod {unready[0]} is not Ready" if unready else "an evicted pod has no replacement"
            line = f"{workload.name}: after {self._timeout:g} s, {symptom}. See `kubectl describe`"
            if is_needed:
                self._give_up(workload, f"{line}, and fix the cause or raise k3stoken_timeout.")
            else:
                self.notes.append(f"{line}. The pod that it replaces was not Ready either.")
                del self._unfinished[workload.name]

    def _evict(self, workload: _Workload, pods: list[Pod], size: int, view: _View) -> bool:
        """Returns whether that settles this workload for the moment."""
        if not workload.size and sum(bool(each.size) for each in self._unfinished.values()) >= _MOST_WORKLOADS_AT_ONCE:
            workload.waiting_since = self._clock.monotonic()
            return True
        for pod in pods:
            try:
                Pods(self._server.api).evict(pod)
            except ApiError as refusal:
                return self._await_budget(workload, pod, refusal, view)
            self.evicted.add(pod.uid)
            workload.size, workload.lost_a_ready_pod = max(workload.size, size), workload.lost_a_ready_pod or pod.ready
            for other in self._unfinished.values():  # A waiting workload may share this workload's budget.
                if other is workload or (other.namespace == workload.namespace and not other.size):
                    other.waiting_since = self._clock.monotonic()
        return True

    def _await_budget(self, workload: _Workload, pod: Pod, refusal: ApiError, view: _View) -> bool:
        waited, lasting = self._clock.monotonic() - workload.waiting_since, lasting_obstacle(pod, view.budgets)
        budget = next((each for each in view.budgets if each.covers(pod)), None)
        if lasting and waited > min(_LASTING_AFTER, self._timeout):
            self._give_up(workload, lasting)
        elif waited > self._timeout and budget and refusal.status == 429:
            advice = "Find out why" if pod.ready else "Set its unhealthyPodEvictionPolicy to AlwaysAllow"
            self._give_up(
                workload,
                f"For {self._timeout:g} s, the disruption budget {budget} has not allowed the eviction of {pod}: it "
                f"needs {budget.needed} Ready pod(s), and has {budget.healthy}. {advice}, or relax the budget.",
            )
        elif waited > self._timeout:
            self._give_up(workload, f"{pod} could not be evicted: {refusal.cause.rstrip('.')}.")
        return True

    def _give_up(self, workload: _Workload, problem: str) -> None:
        self.problems.append(problem)
        del self._unfinished[workload.name]


def _order(pod: Pod) -> int:
    return pod.order
