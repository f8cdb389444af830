"""One credential of each kind that a revocation ends, and whether a server still takes it.

They are kept in the server's private folder, beside the keys that sign them, so that a rerun can prove it too.
"""

from __future__ import annotations

import contextlib
import ssl
import typing as t

from ..._cluster.etcd_client import Etcd
from ..._cluster.https_transport import Endpoint, Headers, cluster_context, user_context
from ..._cluster.supervisor_client import Verdict
from ..._errors import NodeError
from ..._facts.revocation_state import EVERYTHING, REVOKE_FORMAT, OldCredentials, Revocation
from ..._node.checkpoint_file import CheckpointFile
from ..._printable_text import listing
from ..._server import serving_certificate
from ..._server.checkpoint_files import checkpoint_file
from ..._server.k3s_server import Server
from ..._steps.revoke_steps import VerifyOldCredentialsRefused
from ..._tokens.token_formats import Token, password_token
from ..step_context import StepContext
from ..step_outcome import Outcome
from .replace_cas import missing_ca_files

_NAME = "k3stoken/revoked-samples.json"
_ADMIN, _PROXY, _ETCD = "tls/client-admin", "tls/client-auth-proxy", "tls/etcd/client"
_ACCOUNT = "/api/v1/namespaces/default/serviceaccounts/default"  # It has no rights.
_CACHE_TIMEOUT = 14.0  # The API server remembers for 10 s that it took a token.
_ACCOUNT_TOKEN_LIFE = 7 * 86400


def keep_old_credentials(server: Server, revocation: Revocation) -> None:
    is_all = revocation["mode"] == EVERYTHING
    stems = (_ADMIN, _PROXY, _ETCD) if is_all else (_ADMIN,)
    pairs = {stem: b"\n".join(server.read(f"{stem}.{part}") or b"" for part in ("crt", "key")) for stem in stems}
    certificates = {stem: pair.decode() for stem, pair in pairs.items() if pair.strip()}
    kept = OldCredentials(
        id=revocation["id"],
        certificates=certificates,
        serving_key=serving_certificate.key_digest(server),
        bootstrap_token=None,
        account_token=None,
    )
    if server.runs_apiserver:
        tokens, now = server.bootstrap_tokens.all(), server.clock.now()
        kept["bootstrap_token"] = next((token.text for token in tokens if not token.unusable(now)), None)
    if server.runs_apiserver and is_all:
        request = {"apiVersion": "authentication.k8s.io/v1", "kind": "TokenRequest"}
        body = {**request, "spec": {"expirationSeconds": _ACCOUNT_TOKEN_LIFE}}
        kept["account_token"] = server.api.call("POST", f"{_ACCOUNT}/token", body)["status"]["token"]
    old_credentials_file(server).write(kept)


def old_credentials_file(server: Server) -> CheckpointFile[OldCredentials]:
    return CheckpointFile(server.node.machine, server.path(_NAME), OldCredentials)


def read_old_credentials(server: Server, revocation: Revocation) -> OldCredentials | None:
    """None once the revocation is done, since they are then deleted."""
    if revocation["stage"] == "done":
        return None
    with contextlib.suppress(NodeError):
        old = old_credentials_file(server).read()
        if old and old["id"] == revocation["id"] and _ADMIN in old["certificates"]:
            return old
    raise NodeError(
        f"{server.path(_NAME)} is gone or damaged, so nothing can be proven", "Copy a peer's, and run again."
    )


def accepts_old_certificate(server: Server, old: OldCredentials) -> bool:
    context = _presenting(server.ca, old["certificates"][_ADMIN])
    route = f"{server.node.distribution.route_prefix}/readyz"
    return Endpoint(server.url_at(server.supervisor_port), context).request("GET", route).status != 401


def verify_old_credentials_refused(context: StepContext, step: VerifyOldCredentialsRefused) -> Outcome:
    server = context.server
    revocation = checkpoint_file(server, REVOKE_FORMAT).read_existing()
    old = read_old_credentials(server, revocation)
    if old is None:
        return Outcome(False, "proven before")
    accepted: list[str] = []
    for __ in server.clock.poll(_CACHE_TIMEOUT, interval=2):
        refusals = dict(_refusals(server, revocation, old))
        accepted = [kind for kind, is_refused in refusals.items() if not is_refused] + missing_ca_files(
            revocation, server.read
        )
        if not accepted:
            return Outcome(False, f"refuses the old {', '.join(refusals)}")
    raise NodeError(
        f"This server does not refuse the old {listing(accepted)}",
        "Check whether something puts it back, or a kube-apiserver-arg trusts another CA or key. Then run again.",
    )


def _refusals(server: Server, revocation: Revocation, kept: OldCredentials) -> t.Iterator[tuple[str, bool]]:
    certificates, supervisor = kept["certificates"], server.supervisor
    admin = _presenting(server.ca, certificates[_ADMIN])
    yield "client certificate", not accepts_old_certificate(server, kept) and _api_refuses(server, admin)
    if revocation["old_token"] != revocation["token"]:
        password = server.password(revocation["old_token"])
        verdicts = supervisor.probe_server(password), supervisor.probe_node(password_token(password))
        yield "server token", set(verdicts) == {Verdict.REFUSED}
    if (old := revocation["old_agent_token"]) and old != revocation["agent_token"]:
        yield "agent token", supervisor.probe_node(password_token(server.password(old))) is Verdict.REFUSED
    if token := kept["bootstrap_token"]:
        yield "bootstrap token", supervisor.probe_node(Token("bootstrap", token)) is Verdict.REFUSED
    if token := kept["account_token"]:
        bearer = [("Authorization", f"Bearer {token}")]
        yield "service-account token", _api_refuses(server, cluster_context(server.ca), bearer)
    if revocation["mode"] == EVERYTHING:
        yield "serving key", not serving_certificate.is_old(server, kept["serving_key"])
    if _PROXY in certificates and server.runs_apiserver:
        proxy = _presenting(server.ca, certificates[_PROXY])
        yield "proxy certificate", _api_refuses(server, proxy, [("X-Remote-User", "k3stoken")])
    if _ETCD in certificates and server.datastore == "etcd":
        context = _presenting(server.read("tls/etcd/server-ca.crt") or b"", certificates[_ETCD])
        is_refused = not Etcd.find(Endpoint(url, context) for url in server.etcd_urls())
        # etcd refuses in the handshake, which is silence. That counts only if it answers the new certificate.
        yield "etcd certificate", is_refused and server.etcd() is not None


def _api_refuses(server: Server, context: ssl.SSLContext, headers: Headers = ()) -> bool:
    if not server.runs_apiserver:
        return True
    return Endpoint(server.url_at(server.api_port), context).request("GET", "/api", headers=headers).status == 401


def _presenting(ca: bytes, pair: str) -> ssl.SSLContext:
    return user_context(ca, pair.encode())
