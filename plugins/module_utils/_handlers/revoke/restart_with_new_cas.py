"""Restart a server onto the new CAs."""

from __future__ import annotations

import typing as t

from ..._cluster.supervisor_client import fetch_ca
from ..._errors import ClusterError, NodeError
from ..._facts.revocation_state import EVERYTHING, REVOKE_FORMAT
from ..._facts.token_pair import node_token
from ..._printable_text import listing
from ..._server import serving_certificate
from ..._server.checkpoint_files import checkpoint_file
from ..._server.k3s_server import Server
from ..._server.start_service import ServiceStart
from ..._steps.revoke_steps import RestartWithNewCAs, WaitForNewCAs
from ..._tokens.ca_file_names import SERVER_CA
from ..shared.check_token_kept import check_token_kept
from ..shared.restart_server import RestartGoal, restart_server
from ..step_context import StepContext
from ..step_outcome import Outcome
from .old_credentials import accepts_old_certificate, read_old_credentials
from .replace_cas import missing_ca_files

_MOST_STARTS = 4
_CERTIFICATE_TIMEOUT = 5.0


class _StartAgainError(NodeError):
    pass


class _ServesWithNewCAs(RestartGoal):
    def __init__(self, context: StepContext, *, wait_ready: bool, together: bool) -> None:
        super().__init__(context.server, context.timeouts)
        self._wait_ready = wait_ready
        self._together = together
        self._revocation = checkpoint_file(self.server, REVOKE_FORMAT).read_existing()
        self._old = read_old_credentials(self.server, self._revocation)
        self._replaces_all = self._revocation["mode"] == EVERYTHING

    def problem(self) -> str | None:
        server = Server(self.server.node, self.server.clock)  # A start replaces the files by which we reach it.
        if old := missing_ca_files(self._revocation, server.read):
            return f"it still has the old {listing(old)}"
        if self._shows_old_certificate():
            return "it shows its old serving certificate, or that one's key"
        try:
            if self._old and accepts_old_certificate(server, self._old):
                return "it still accepts the old client certificates"
        except ClusterError as error:
            return error.cause
        return server.unhealthy(server.password(node_token(self._revocation))) if self._wait_ready else None

    def restart(self) -> list[str]:
        server, new = self.server, self._revocation["new"]
        if self._replaces_all and new:
            serving_certificate.prefer_next_certificate(server)
            if (
                server.datastore == "none" and server.node.server_url
            ):  # It checks the server that it joins by this file.
                ca = fetch_ca(server.node.server_url, new["ca_hash"])
                server.node.machine.write(server.path(f"{SERVER_CA}.crt"), ca)
        if self._together:
            server.service.restart()
            return ["restarting"]
        return self.wait()

    def wait(self) -> list[str]:
        """A server that restarts together with others has been started already."""
        server, done = self.server, []
        for attempt in range(_MOST_STARTS):
            watch = self._watch_for_second_start()
            start = ServiceStart(server.node, server.clock, server.known(), under_way=self._together and not attempt)
            try:
                start.wait_until_steady(self.problem, self.timeouts, meanwhile=watch)
                break
            except _StartAgainError as error:
                if attempt == _MOST_STARTS - 1:
                    raise
                serving_certificate.prefer_next_certificate(server)
                done.append(f"restarted again, since it {error.cause.removeprefix('This server ')}")
        check_token_kept(server.node, self._revocation["token"], server.clock, node_token=node_token(self._revocation))
        return [*done, "serves with the new CAs"]

    def _shows_old_certificate(self) -> bool:
        old = self._old if self._replaces_all else None
        return old is not None and serving_certificate.is_old(self.server, old["serving_key"])

    def _watch_for_second_start(self) -> t.Callable[[], None]:
        """The function raises at a problem that only another start can fix."""
        server, revocation, last_good = self.server, self._revocation, self.server.clock.monotonic()
        awaits_files = self._replaces_all and server.datastore == "none" and missing_ca_files(revocation, server.read)

        def watch() -> None:
            nonlocal last_good
            if awaits_files and not missing_ca_files(revocation, server.read):
                raise _StartAgainError("This server had read etcd's old CA before it got the new one", "Run again.")
            if not self._shows_old_certificate():
                last_good = server.clock.monotonic()
            elif server.clock.monotonic() - last_good > _CERTIFICATE_TIMEOUT:  # Servers first pass it to and fro.
                raise _StartAgainError("This server took its old serving certificate back", "Run again.")

        return watch


def restart_with_new_cas(context: StepContext, step: RestartWithNewCAs) -> Outcome:
    goal = _ServesWithNewCAs(context, wait_ready=step.options.wait_ready, together=step.options.together)
    return restart_server(goal, step.options) or Outcome(False, "it has the new CAs")


def wait_for_new_cas(context: StepContext, step: WaitForNewCAs) -> Outcome:
    return Outcome(True, "; ".join(_ServesWithNewCAs(context, wait_ready=step.wait_ready, together=True).wait()))
