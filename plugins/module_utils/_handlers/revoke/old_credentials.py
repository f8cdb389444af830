"""One credential of each kind that a revocation ends.

They are kept in the server's private folder, beside the keys that sign them, so that a rerun can prove it too.
"""

from __future__ import annotations

import contextlib
import ssl

from ..._cluster.https_transport import Endpoint, user_context
from ..._errors import NodeError
from ..._facts.revocation_state import EVERYTHING, OldCredentials, Revocation
from ..._node.checkpoint_file import CheckpointFile
from ..._server import serving_certificate
from ..._server.k3s_server import Server

_NAME = "k3stoken/revoked-samples.json"
ADMIN, PROXY, ETCD = "tls/client-admin", "tls/client-auth-proxy", "tls/etcd/client"
_ACCOUNT = "/api/v1/namespaces/default/serviceaccounts/default"  # It has no rights.
_ACCOUNT_TOKEN_LIFE = 7 * 86400


def keep_old_credentials(server: Server, revocation: Revocation) -> None:
    is_all = revocation["mode"] == EVERYTHING
    stems = (ADMIN, PROXY, ETCD) if is_all else (ADMIN,)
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
        if old and old["id"] == revocation["id"] and ADMIN in old["certificates"]:
            return old
    raise NodeError(
        f"{server.path(_NAME)} is gone or damaged, so nothing can be proven", "Copy a peer's, and run again."
    )


def accepts_old_certificate(server: Server, old: OldCredentials) -> bool:
    context = presenting(server.ca, old["certificates"][ADMIN])
    route = f"{server.node.distribution.route_prefix}/readyz"
    return Endpoint(server.url_at(server.supervisor_port), context).request("GET", route).status != 401


def presenting(ca: bytes, pair: str) -> ssl.SSLContext:
    return user_context(ca, pair.encode())
