"""Restart a server onto the new CAs."""

from __future__ import annotations

import typing as t

from ..._cluster.supervisor_client import fetch_ca
from ..._errors import ClusterError
from ..._facts.revocation_state import EVERYTHING, REVOKE_FORMAT
from ..._facts.token_pair import node_token
from ..._printable_text import listing
from ..._server import serving_certificate
from ..._server.checkpoint_files import checkpoint_file
from ..._server.k3s_server import Server
from ..._steps.revoke_steps import RestartWithNewCAs, WaitForNewCAs
from ..._tokens.ca_file_names import SERVER_CA
from ..shared.check_token_kept import check_token_kept
from ..shared.restart_server import restart_server
from ..shared.restart_with_new_certificates import NewCertificatesGoal, StartAgainError
from ..step_context import StepContext
from ..step_outcome import Outcome
from .old_credentials import accepts_old_certificate, read_old_credentials
from .replace_cas import missing_ca_files


class _ServesWithNewCAs(NewCertificatesGoal):
    def __init__(self, context: StepContext, *, wait_ready: bool, together: bool) -> None:
        super().__init__(context, wait_ready=wait_ready, together=together)
        self._revocation = checkpoint_file(self.server, REVOKE_FORMAT).read_existing()
        self._old = read_old_credentials(self.server, self._revocation)
        self._replaces_all = self._revocation["mode"] == EVERYTHING

    def problem(self) -> str | None:
        server = Server(self.server.node, self.server.clock)  # A start replaces the files by which we reach it.
        if old := missing_ca_files(self._revocation, server.read):
            return f"it still has the old {listing(old)}"
        if self.has_old_serving_certificate():
            return "it shows its old serving certificate, or that one's key"
        try:
            if self._old and accepts_old_certificate(server, self._old):
                return "it still accepts the old client certificates"
        except ClusterError as error:
            return error.cause
        return server.unhealthy(server.password(node_token(self._revocation))) if self.wait_ready else None

    def prepare_first_start(self) -> None:
        server, new = self.server, self._revocation["new"]
        if self._replaces_all and new:
            serving_certificate.prefer_next_certificate(server)
            if (
                server.datastore == "none" and server.node.server_url
            ):  # It checks the server that it joins by this file.
                ca = fetch_ca(server.node.server_url, new["ca_hash"])
                server.node.machine.write(server.path(f"{SERVER_CA}.crt"), ca)

    def prepare_another_start(self) -> None:
        serving_certificate.prefer_next_certificate(self.server)

    def finish(self) -> list[str]:
        server, revocation = self.server, self._revocation
        check_token_kept(server.node, revocation["token"], server.clock, node_token=node_token(revocation))
        return ["serves with the new CAs"]

    def has_old_serving_certificate(self) -> bool:
        old = self._old if self._replaces_all else None
        return old is not None and serving_certificate.is_old(self.server, old["serving_key"])

    def watch_one_start(self) -> t.Callable[[], None]:
        server, revocation, watch_certificate = self.server, self._revocation, super().watch_one_start()
        awaits_files = self._replaces_all and server.datastore == "none" and missing_ca_files(revocation, server.read)

        def watch() -> None:
            if awaits_files and not missing_ca_files(revocation, server.read):
                raise StartAgainError("had read etcd's old CA before it got the new one")
            watch_certificate()

        return watch


def restart_with_new_cas(context: StepContext, step: RestartWithNewCAs) -> Outcome:
    goal = _ServesWithNewCAs(context, wait_ready=step.options.wait_ready, together=step.options.together)
    return restart_server(goal, step.options) or Outcome(False, "it has the new CAs")


def wait_for_new_cas(context: StepContext, step: WaitForNewCAs) -> Outcome:
    return Outcome(True, "; ".join(_ServesWithNewCAs(context, wait_ready=step.wait_ready, together=True).wait()))
