"""Restart a service and watch it until it is steady, or until it is clear that it will not be."""

from __future__ import annotations

import typing as t

from .._clock import Clock, Timeouts
from .._errors import ClusterError, NodeError
from .._node.find_k3s_service import Node
from .._node.node_identity import kubelet_certificate
from .._node.service_manager import log_from_now, manager_for
from .fatal_log_lines import FatalLine, find_fatal

_DEATHS_TO_GIVE_UP = 3
_STATE_INTERVAL, _LAST_INTERVAL, _LOG_INTERVAL = 0.2, 1.0, 1.0


class StartError(NodeError):
    def __init__(self, node: Node, symptom: str, fatal: FatalLine | None) -> None:
        cause = f"{node.service.name} did not come up: {symptom}"
        if fatal:
            super().__init__(
                f"{cause}. Its log says: {fatal.text}\nThat means {fatal.cause.meaning}", fatal.cause.next_step
            )
        else:
            super().__init__(f"{cause}. Its log has no fatal line", "Read the log, fix the cause, and run again.")
        self.fatal = fatal


class ServiceStart:
    """One start of a node's service."""

    def __init__(self, node: Node, clock: Clock, secrets: t.Collection[str], *, under_way: bool = False) -> None:
        """A start that is `under_way` is only watched."""
        self._node = node
        self._clock = clock
        self._secrets = secrets
        self._service = manager_for(node)
        self._old_pid = 0 if under_way else self._service.state().pid
        if not under_way:
            self._service.restart()
        # From after the restart, or the last words of a server that was in a crash loop would count against this one.
        self._log = log_from_now(node, clock.now())

    def wait_until_steady(
        self,
        trouble: t.Callable[[], str | None],
        timeouts: Timeouts,
        may_retry: t.Callable[[], bool] = lambda: True,
        meanwhile: t.Callable[[], None] = lambda: None,
    ) -> None:
        """Return once one new process has been active, with no `trouble`, for the settling time.

        `meanwhile` is called every second until then, also while the service is not active, and may raise.
        """
        pid, deaths, log_read, symptom = 0, 0, 0.0, "it did not start"
        settled_at: float | None = None
        for spent in self._clock.poll(timeouts.timeout, _STATE_INTERVAL):
            state = self._service.state()
            current = 0 if state.pid == self._old_pid else state.pid
            if pid and current != pid:
                deaths, settled_at, symptom = deaths + 1, None, "it keeps dying"
            pid = current
            if pid and state.state == "active":
                asked, problem = self._clock.monotonic(), self._ask(trouble)
                if problem is None:
                    settled_at = asked + timeouts.settle if settled_at is None else settled_at
                    if asked >= settled_at and self._service.state().pid == pid:
                        return
                    self._align_last_check(settled_at)
                    continue
                settled_at, symptom = None, problem
            elif not deaths and pid:
                symptom = f"its service is {state.state}"
            if spent - log_read >= _LOG_INTERVAL:
                meanwhile()
                log_read, fatal = spent, self._fatal()
                spent_tries = deaths >= _DEATHS_TO_GIVE_UP or (deaths and not may_retry())
                if (fatal and fatal.cause.lasting) or state.state == "failed" or spent_tries:
                    raise StartError(self._node, symptom if pid and not deaths else "it died", fatal)
        raise StartError(self._node, f"after {timeouts.timeout:g} s, {symptom}", self._fatal())

    def wait_for(self, condition: t.Callable[[], bool], timeouts: Timeouts) -> bool:
        """Whether this comes true in time. The steady process must live meanwhile."""
        pid = self._service.state().pid
        for __ in self._clock.poll(timeouts.timeout):
            if condition():
                return True
            if self._service.state().pid != pid:
                raise StartError(self._node, "it died", self._fatal())
        return False

    def _align_last_check(self, settled_at: float) -> None:
        """A check that began just before the end of the settling time would need another after it."""
        left = settled_at - self._clock.monotonic()
        if _STATE_INTERVAL < left <= _LAST_INTERVAL:
            self._clock.sleep(left - _STATE_INTERVAL)

    @staticmethod
    def _ask(trouble: t.Callable[[], str | None]) -> str | None:
        try:
            return trouble()
        except ClusterError as error:
            return error.cause

    def _fatal(self) -> FatalLine | None:
        return find_fatal(self._log(), self._secrets)


def awaiting_certificate(node: Node) -> t.Callable[[], str | None]:
    """An agent's trouble, where a process that runs need not have joined. Each start fetches a new certificate."""
    issued_before = kubelet_certificate(node)
    return lambda: "it has got no certificate" if kubelet_certificate(node) == issued_before else None
