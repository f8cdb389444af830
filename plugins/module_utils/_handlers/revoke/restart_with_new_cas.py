"""Restart a server onto the new CAs."""

from __future__ import annotations

import typing as t

from ..._cluster.supervisor_client import fetch_ca
from ..._errors import ClusterError
from ..._facts.leakable_secrets import KUBELET_KEY
from ..._facts.revocation_state import EVERYTHING, REVOKE_FORMAT
from ..._facts.token_pair import node_token
from ..._node.key_files import remove_key_files
from ..._printable_text import listing
from ..._server import serving_certificate
from ..._server.checkpoint_files import checkpoint_file
from ..._server.k3s_server import Server
from ..._server.start_without_peer import clear_server_setting, put_server_setting_back
from ..._steps.revoke_steps import RestartWithNewCAs, WaitForNewCAs
from ..._tokens.ca_file_names import SERVER_CA
from ..shared.check_token_kept import check_token_kept
from ..shared.restart_server import restart_server
from ..shared.restart_with_new_certificates import NewCertificatesGoal, StartAgainError
from ..step_context import StepContext
from ..step_outcome import Outcome
from .old_credentials import accepts_old_certificate, read_old_credentials
from .old_keys import OldKeys
from .replace_cas import missing_ca_files


class _ServesWithNewCAs(NewCertificatesGoal):
    def __init__(self, context: StepContext, *, wait_ready: bool, together: bool, new_ipsec_key: bool = False) -> None:
        super().__init__(context, wait_ready=wait_ready, together=together)
        self._revocation = checkpoint_file(self.server, REVOKE_FORMAT).read_existing()
        self._old = read_old_credentials(self.server, self._revocation)
        self._replaces_all = self._revocation["mode"] == EVERYTHING
        self._keys = OldKeys(self.server, self._revocation)
        self._new_ipsec_key = new_ipsec_key

    def problem(self) -> str | None:
        server = Server(self.server.node, self.server.clock)  # A start replaces the files by which we reach it.
        if old := missing_ca_files(self._revocation, server.read):
            return f"it still has the old {listing(old)}"
        if self.has_old_serving_certificate():
            return "it shows its old serving certificate, or that one's key"
        if old := self._keys.to_remove():
            return f"it still has the old {listing(old)}"
        if self._keys.awaits_start:
            return "it has not made new keys"
        try:
            if self._new_ipsec_key and self._keys.serves_old_ipsec_key():
                return "it still has the old IPsec key"
            if self._old and accepts_old_certificate(server, self._old):
                return "it still accepts the old client certificates"
        except ClusterError as error:
            return error.cause
        return server.unhealthy(server.password(node_token(self._revocation))) if self.wait_ready else None

    def prepare_first_start(self) -> None:
        server, new = self.server, self._revocation["new"]
        # In a rolling restart, the later servers get the first server's new certificate through the Secret.
        old_key = self._old_serving_key()
        if self._replaces_all or (old_key and serving_certificate.key_digest(server) == old_key):
            serving_certificate.prefer_next_certificate(server)
        if self._replaces_all and new and server.datastore == "none" and server.node.server_url:
            ca = fetch_ca(server.node.server_url, new["ca_hash"])  # It checks the server that it joins by this file.
            server.node.machine.write(server.path(f"{SERVER_CA}.crt"), ca)
        clear_server_setting(server)
        remove_key_files(server.node, self._keys.to_remove())

    def prepare_another_start(self) -> None:
        if missing_ca_files(self._revocation, self.server.read):
            remove_key_files(self.server.node, [KUBELET_KEY])  # A new key shows that a start has got its CAs.
        else:
            serving_certificate.prefer_next_certificate(self.server)

    def finish(self) -> list[str]:
        server, revocation = self.server, self._revocation
        check_token_kept(server.node, revocation["token"], server.clock, node_token=node_token(revocation))
        return ["serves with the new CAs"]

    def has_old_serving_certificate(self) -> bool:
        is_due = self._old is not None and (self._replaces_all or self._old_serving_key() is not None)
        return is_due and serving_certificate.is_old(self.server, self._old_serving_key())

    def _old_serving_key(self) -> str | None:
        """Under the same server CA, a certificate that the user has marked as static stays."""
        stays = not self._replaces_all and serving_certificate.is_static(self.server)
        return self._old["serving_key"] if self._old and not stays else None

    def watch_one_start(self) -> t.Callable[[], None]:
        server, revocation, watch_certificate = self.server, self._revocation, super().watch_one_start()
        awaits_files = self._replaces_all and server.datastore == "none" and missing_ca_files(revocation, server.read)

        pid_before = server.service.state().pid

        def watch() -> None:
            if awaits_files and not missing_ca_files(revocation, server.read):
                raise StartAgainError("had read etcd's old CA before it got the new one")
            # Older releases take the files from whichever server answers, and that may not have restarted yet.
            has_started = server.datastore == "none" and server.service.state().pid != pid_before
            if has_started and not self._keys.awaits_start and missing_ca_files(revocation, server.read):
                raise StartAgainError("was given the old CAs by another server")
            watch_certificate()

        return watch


def restart_with_new_cas(context: StepContext, step: RestartWithNewCAs) -> Outcome:
    options = step.options
    goal = _ServesWithNewCAs(
        context, wait_ready=options.wait_ready, together=options.together, new_ipsec_key=step.new_ipsec_key
    )
    outcome = restart_server(goal, options)
    if not options.together:
        put_server_setting_back(context.server)
    return outcome or Outcome(False, "it has the new CAs")


def wait_for_new_cas(context: StepContext, step: WaitForNewCAs) -> Outcome:
    done = _ServesWithNewCAs(context, wait_ready=step.wait_ready, together=True).wait()
    put_server_setting_back(context.server)
    return Outcome(True, "; ".join(done))
