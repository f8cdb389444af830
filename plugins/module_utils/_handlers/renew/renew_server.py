"""Restart a server without its leaf certificates, so that it issues new ones."""

from __future__ import annotations

import typing as t

from ..._errors import NodeError
from ..._facts.certificates import NodeCertificates
from ..._node.certificate_files import remove_server_leaves
from ..._server import serving_certificate
from ..._server.node_certificates import survey_certificates
from ..._server.start_service import ServiceStart
from ..._steps.renew_steps import RenewServerCertificates, WaitForNewCertificates
from ..shared.restart_server import RestartGoal, restart_server
from ..step_context import StepContext
from ..step_outcome import Outcome
from .verify_certificates import first_expiry, health_problem, not_renewed, old_ids, still_old

_MOST_STARTS = 3
_SECRET_TIMEOUT = 5.0  # Servers first pass the certificate to and fro.
# Every release of k3s prefers any other serving certificate to one that has less time left.
_OUTDATED_ANYWAY = 89 * 86400.0


class _TakenBackError(NodeError):
    pass


class _ServesNewCertificates(RestartGoal):
    def __init__(self, context: StepContext, *, wait_ready: bool, together: bool) -> None:
        super().__init__(context.server, context.timeouts)
        self._wait_ready = wait_ready
        self._together = together
        self._old = old_ids(self.server)

    def problem(self) -> str | None:
        return (health_problem(self.server) if self._wait_ready else None) or not_renewed(self._look(), self._old)

    def needs_restart(self) -> bool:
        return bool(not_renewed(self._look(), self._old) or health_problem(self.server))

    def restart(self) -> list[str]:
        remove_server_leaves(self.server.node)
        self._drop_serving_certificate(has_come_back=False)
        if self._together:
            self.server.service.restart()
            return ["restarting"]
        return self.wait()

    def wait(self) -> list[str]:
        """A server that restarts together with others has been started already."""
        server, done = self.server, []
        for attempt in range(_MOST_STARTS):
            start = ServiceStart(server.node, server.clock, server.known(), under_way=self._together and not attempt)
            try:
                start.wait_until_steady(self.problem, self.timeouts, meanwhile=self._watch_serving_certificate())
                break
            except _TakenBackError:
                if attempt == _MOST_STARTS - 1:
                    raise
                self._drop_serving_certificate(has_come_back=True)
                done.append("restarted again, since it took its old serving certificate back")
        return [*done, "restarted", first_expiry(self._look())]

    def _look(self) -> NodeCertificates:
        return survey_certificates(self.server.node, self.server.clock)

    def _drop_serving_certificate(self, *, has_come_back: bool) -> None:
        """Only the first server has to. The others get its new certificate through the Secret."""
        server, cached = self.server, serving_certificate.cached_certificate(self.server)
        if cached and cached["expires"] is None:
            serving_certificate.remove_cache(server)
        if not cached or self._only_serving_is_old({"now": server.clock.now(), "found": [cached]}):
            serving_certificate.drop_at_next_start(server)
            if has_come_back or (cached and (cached["expires"] or 0) > server.clock.now() + _OUTDATED_ANYWAY):
                serving_certificate.prefer_next_certificate(server)

    def _only_serving_is_old(self, certificates: NodeCertificates) -> bool:
        return {each["kind"] for each in still_old(certificates, self._old)} == {"serving"}

    def _watch_serving_certificate(self) -> t.Callable[[], None]:
        """The function raises once nothing else is left to wait for, since only another start can fix that."""
        clock = self.server.clock
        last_good = clock.monotonic()

        def watch() -> None:
            nonlocal last_good
            is_active = self.server.service.state().state == "active"
            if not (is_active and self._only_serving_is_old(self._look())):
                last_good = clock.monotonic()
            elif clock.monotonic() - last_good > _SECRET_TIMEOUT:
                raise _TakenBackError("This server keeps taking its old serving certificate back", "Run again.")

        return watch


def renew_server_certificates(context: StepContext, step: RenewServerCertificates) -> Outcome:
    goal = _ServesNewCertificates(context, wait_ready=step.options.wait_ready, together=step.options.together)
    return restart_server(goal, step.options) or Outcome(False, "it has new certificates")


def wait_for_new_certificates(context: StepContext, step: WaitForNewCertificates) -> Outcome:
    return Outcome(True, "; ".join(_ServesNewCertificates(context, wait_ready=step.wait_ready, together=True).wait()))
