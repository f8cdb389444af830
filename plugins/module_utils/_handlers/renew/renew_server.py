"""Restart a server without its leaf certificates, so that it issues new ones."""

from __future__ import annotations

from ..._facts.certificates import NodeCertificates
from ..._node.certificate_files import remove_server_leaves
from ..._server import serving_certificate
from ..._server.node_certificates import survey_certificates
from ..._steps.renew_steps import RenewServerCertificates, WaitForNewCertificates
from ..shared.restart_server import restart_server
from ..shared.restart_with_new_certificates import NewCertificatesGoal
from ..step_context import StepContext
from ..step_outcome import Outcome
from .verify_certificates import first_expiry, health_problem, not_renewed, old_ids, still_old

# Every release of k3s prefers any other serving certificate to one that has less time left.
_OUTDATED_ANYWAY = 89 * 86400.0


class _ServesNewCertificates(NewCertificatesGoal):
    def __init__(self, context: StepContext, *, wait_ready: bool, together: bool) -> None:
        super().__init__(context, wait_ready=wait_ready, together=together)
        self._old = old_ids(self.server)
        self._ready_pid: int | None = None

    def problem(self) -> str | None:
        return (self._health_problem() if self.wait_ready else None) or not_renewed(self._look(), self._old)

    def needs_restart(self) -> bool:
        return bool(not_renewed(self._look(), self._old) or health_problem(self.server))

    def prepare_first_start(self) -> None:
        remove_server_leaves(self.server.node)
        self._drop_serving_certificate(has_come_back=False)

    def prepare_another_start(self) -> None:
        self._drop_serving_certificate(has_come_back=True)

    def has_old_serving_certificate(self) -> bool:
        """Only once nothing else is left to wait for."""
        return self.server.service.state().state == "active" and self._only_serving_is_old(self._look())

    def finish(self) -> list[str]:
        return ["restarted", first_expiry(self._look())]

    def _health_problem(self) -> str | None:
        """A supervisor that has said "ready" says so until its process ends, and each answer costs a password hash."""
        pid = self.server.service.state().pid
        problem = health_problem(self.server, ask_supervisor=pid != self._ready_pid)
        self._ready_pid = None if problem else pid
        return problem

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


def renew_server_certificates(context: StepContext, step: RenewServerCertificates) -> Outcome:
    goal = _ServesNewCertificates(context, wait_ready=step.options.wait_ready, together=step.options.together)
    return restart_server(goal, step.options) or Outcome(False, "it has new certificates")


def wait_for_new_certificates(context: StepContext, step: WaitForNewCertificates) -> Outcome:
    return Outcome(True, "; ".join(_ServesNewCertificates(context, wait_ready=step.wait_ready, together=True).wait()))
