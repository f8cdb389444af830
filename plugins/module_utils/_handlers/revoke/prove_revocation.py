"""Show on one server that no secret that the revocation ends is still in use. The table says which proof each needs."""

from __future__ import annotations

import ssl
import typing as t

from ..._cluster.etcd_client import Etcd
from ..._cluster.https_transport import Endpoint, Headers, cluster_context
from ..._cluster.published_trust import published_cas
from ..._cluster.supervisor_client import Verdict
from ..._errors import NodeError
from ..._facts.leakable_secrets import LeakableSecret, Proof, ended_in
from ..._facts.revocation_state import EVERYTHING, REVOKE_FORMAT, OldCredentials, Revocation
from ..._printable_text import listing
from ..._server import serving_certificate
from ..._server.checkpoint_files import checkpoint_file
from ..._server.encryption_files import survey_encryption
from ..._server.k3s_server import Server
from ..._steps.revoke_steps import VerifyOldCredentialsRefused
from ..._tokens.certificates import id_of, id_of_issuer, parse_certificates
from ..._tokens.token_formats import Token, password_token
from ..encryption.restart_with_keys import old_key_problem
from ..step_context import StepContext
from ..step_outcome import Outcome
from .old_credentials import ADMIN, ETCD, PROXY, accepts_old_certificate, presenting, read_old_credentials
from .old_keys import OldKeys
from .replace_cas import check_no_file_lost, missing_ca_files

_CACHE_TIMEOUT = 14.0  # The API server remembers for 10 s that it took a token.
# What was tried, and whether it was refused. Nothing, where a proof does not apply to this server.
Results = t.Iterator[tuple[str, bool]]


def verify_old_credentials_refused(context: StepContext, step: VerifyOldCredentialsRefused) -> Outcome:
    server = context.server
    revocation = checkpoint_file(server, REVOKE_FORMAT).read_existing()
    old = read_old_credentials(server, revocation)
    if old is None:
        return Outcome(False, "proven before")
    proofs = Proofs(server, revocation, old)
    check_no_file_lost(server, proofs.keys)
    accepted: list[str] = []
    for __ in server.clock.poll(_CACHE_TIMEOUT, interval=2):
        results = dict(proofs.results())
        accepted = [kind for kind, is_refused in results.items() if not is_refused]
        if not accepted:
            return Outcome(False, f"refuses the old {', '.join(results)}")
    raise NodeError(
        f"This server does not refuse the old {listing(accepted)}",
        "Check whether something puts it back, or a kube-apiserver-arg trusts another CA or key. Then run again.",
    )


class Proofs:
    """Each Proof has the method of its name."""

    def __init__(self, server: Server, revocation: Revocation, old: OldCredentials) -> None:
        self._server, self._revocation, self._old = server, revocation, old
        self._supervisor, self._certificates = server.supervisor, old["certificates"]
        self.keys = OldKeys(server, revocation)

    def results(self) -> Results:
        for secret in ended_in(self._revocation["mode"]):
            for proof in secret.proofs:
                yield from self.method_of(proof)(self, secret)

    @classmethod
    def method_of(cls, proof: Proof) -> t.Callable[[Proofs, LeakableSecret], Results]:
        return t.cast("t.Callable[[Proofs, LeakableSecret], Results]", getattr(cls, f"_{proof.name.lower()}"))

    def _client_certificate(self, secret: LeakableSecret) -> Results:
        admin = presenting(self._server.ca, self._certificates[ADMIN])
        yield "client certificate", not accepts_old_certificate(self._server, self._old) and self._api_refuses(admin)

    def _server_token(self, secret: LeakableSecret) -> Results:
        password = self._server.password(self._revocation["old_token"])
        verdicts = self._supervisor.probe_server(password), self._supervisor.probe_node(password_token(password))
        yield "server token", set(verdicts) == {Verdict.REFUSED}

    def _agent_token(self, secret: LeakableSecret) -> Results:
        if (old := self._revocation["old_agent_token"]) and old != self._revocation["agent_token"]:
            token = password_token(self._server.password(old))
            yield "agent token", self._supervisor.probe_node(token) is Verdict.REFUSED

    def _bootstrap_token(self, secret: LeakableSecret) -> Results:
        if token := self._old["bootstrap_token"]:
            yield "bootstrap token", self._supervisor.probe_node(Token("bootstrap", token)) is Verdict.REFUSED

    def _account_token(self, secret: LeakableSecret) -> Results:
        if token := self._old["account_token"]:
            bearer = [("Authorization", f"Bearer {token}")]
            yield "service-account token", self._api_refuses(cluster_context(self._server.ca), bearer)

    def _proxy_certificate(self, secret: LeakableSecret) -> Results:
        if PROXY in self._certificates and self._server.runs_apiserver:
            proxy = presenting(self._server.ca, self._certificates[PROXY])
            yield "proxy certificate", self._api_refuses(proxy, [("X-Remote-User", "k3stoken")])

    def _etcd_certificate(self, secret: LeakableSecret) -> Results:
        server = self._server
        if ETCD in self._certificates and server.datastore == "etcd":
            context = presenting(server.read("tls/etcd/server-ca.crt") or b"", self._certificates[ETCD])
            is_refused = not Etcd.find(Endpoint(url, context) for url in server.etcd_urls())
            # etcd refuses in the handshake, which is silence. That counts only if it answers the new certificate.
            yield "etcd certificate", is_refused and server.etcd() is not None

    def _ca_files(self, secret: LeakableSecret) -> Results:
        yield from ((path, False) for path in missing_ca_files(self._revocation, self._server.read))

    def _key_files(self, secret: LeakableSecret) -> Results:
        yield from ((name, False) for name in self.keys.in_use(secret))

    def _serving_key(self, secret: LeakableSecret) -> Results:
        if self._revocation["mode"] == EVERYTHING or not serving_certificate.is_static(self._server):
            yield "serving key", not serving_certificate.is_old(self._server, self._old["serving_key"])

    def _ipsec_key(self, secret: LeakableSecret) -> Results:
        yield "IPsec key", not (self.keys.files_of(secret) or self.keys.serves_old_ipsec_key())

    def _encryption_key(self, secret: LeakableSecret) -> Results:
        encryption = survey_encryption(self._server)
        if encryption and encryption["keys"]:
            problem = old_key_problem(self._server, sorted(self.keys.ids))
            yield "encryption key" + (f" ({problem})" if problem else ""), not problem

    def _published_trust(self, secret: LeakableSecret) -> Results:
        if self._server.runs_apiserver:
            retired = {trust["client_ca"] for trust in self._revocation["retired"]}
            if PROXY in self._certificates:
                retired.add(id_of_issuer(parse_certificates(self._certificates[PROXY].encode())[0]))
            is_gone = retired.isdisjoint(map(id_of, published_cas(self._server.api)))
            yield "CAs in extension-apiserver-authentication", is_gone

    def _api_refuses(self, context: ssl.SSLContext, headers: Headers = ()) -> bool:
        server = self._server
        if not server.runs_apiserver:
            return True
        return Endpoint(server.url_at(server.api_port), context).request("GET", "/api", headers=headers).status == 401
