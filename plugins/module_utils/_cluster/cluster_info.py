"""kube-public/cluster-info, which lets a token's holder check a cluster's CA. k3s does not publish it."""

from __future__ import annotations

import base64
import json
import typing as t

from .._errors import ClusterError, TrustError
from .._tokens import jws
from .._tokens.bootstrap_tokens import BootstrapToken
from .cluster_identity import UNKNOWN_CA, Identity
from .kube.api import Api, Object

_CONFIG_MAPS = "/api/v1/namespaces/kube-public/configmaps"
_PATH = f"{_CONFIG_MAPS}/cluster-info"
_SIGNATURE = "jws-kubeconfig-"


def publish(
    api: Api, identity: Identity, tokens: t.Iterable[BootstrapToken], url: str | None, *, dry_run: bool = False
) -> tuple[bool, list[str]]:
    """Sign it with every live signing token, and with no other. Returns whether it changed, and those ids."""
    old = api.find(_PATH)
    published = (old or {}).get("data") or {}
    content = published.get("kubeconfig")
    if url or not content:
        content = _kubeconfig(identity, url or identity.api_url())
    signers = [token for token in tokens if not token.unusable(api.cluster_time(), "signing")]
    data = {key: value for key, value in published.items() if not key.startswith(_SIGNATURE)}
    data.update({"kubeconfig": content, **{_SIGNATURE + token.id: jws.sign(content, token.text) for token in signers}})
    if data != published and not dry_run:
        fresh = {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "cluster-info"}}
        api.call(*(("PUT", _PATH) if old else ("POST", _CONFIG_MAPS)), {**(old or fresh), "data": data})
    return data != published, [token.id for token in signers]


def fetch(api: Api) -> Object:
    found = api.find(_PATH)
    if found is None:
        raise ClusterError(
            "This cluster has no kube-public/cluster-info", "Run `kubectl k3stoken cluster-info publish`."
        )
    return found


def verified_kubeconfig(config_map: t.Mapping[str, t.Any], token: str) -> str:
    data = config_map.get("data")
    content, signature = (
        data.get(key) if isinstance(data, dict) else None for key in ("kubeconfig", _SIGNATURE + token[:6])
    )
    if not isinstance(content, str) or not isinstance(signature, str):
        raise TrustError(
            f"cluster-info has no signature by the token {token[:6]}",
            "Check that the token has the signing usage, and publish cluster-info again.",
        )
    jws.verify(content, token, signature)
    return content


def _kubeconfig(identity: Identity, url: str) -> str:
    if identity.ca is None:
        raise ClusterError(UNKNOWN_CA, "Run this on a server.")
    ca = base64.b64encode(identity.ca).decode()
    cluster = f'- cluster:\n    certificate-authority-data: {ca}\n    server: {json.dumps(url)}\n  name: ""\n'
    return f"apiVersion: v1\nclusters:\n{cluster}kind: Config\n"
