"""What a cluster says about itself through its API: its distribution, its CA, and where nodes join."""

from __future__ import annotations

import contextlib
import functools
import typing as t

from .._distribution import API_PORT, K3S, RKE2, Distribution
from .._errors import ClusterError, InputError
from .._tokens.ca_hash import ca_hash
from .._urls import is_loopback, split_url, url_of
from .kube.api import Api, Object

CONTROL_PLANE = "node-role.kubernetes.io/control-plane"
UNKNOWN_CA = (
    "The cluster's CA cannot be known from here: neither the ConfigMap kube-system/kube-root-ca.crt nor /cacerts "
    "can be read, and the kubeconfig's CA may be a proxy's"
)


class Identity:
    def __init__(self, api: Api, trusted_ca: bytes | None) -> None:
        self._api = api
        self._trusted_ca = trusted_ca

    @functools.cached_property
    def version(self) -> str:
        return str((self._api.find("/version", 403) or {}).get("gitVersion", ""))

    @property
    def distribution(self) -> Distribution:
        return RKE2 if "rke2" in self.version else K3S

    @functools.cached_property
    def ca(self) -> bytes | None:
        """Asked of the cluster itself, over the kubeconfig's trusted connection."""
        published = self._api.find("/api/v1/namespaces/kube-system/configmaps/kube-root-ca.crt", 403) or {}
        pem = str((published.get("data") or {}).get("ca.crt", "")).encode()
        if not pem:
            response = self._api.send("GET", "/cacerts")
            pem = response.body if response.status == 200 else b""
        return pem if _hash_or_none(pem) else None

    @property
    def ca_hash(self) -> str | None:
        return _hash_or_none(self.ca)

    def api_url(self) -> str:
        """The API as other machines reach it, with no proxy between."""
        parts = split_url(self._api.url)
        direct = self._is_direct()
        if direct and not is_loopback(self._api.url):
            return self._api.url
        addresses = self._api.list("/api/v1/nodes", internal_address, labelSelector=CONTROL_PLANE)
        address = next(filter(None, addresses), None)
        if address is None:
            raise ClusterError("No server's address can be found among the Nodes", "Give the URL with --server-url.")
        return url_of(address, (parts.port or 443) if direct else API_PORT)

    def join_url(self) -> str:
        return self._supervisor_beside(self.api_url())

    def supervisor_url(self) -> str:
        """As this machine reaches it."""
        return self._supervisor_beside(self._api.url if self._is_direct() else self.api_url())

    def _is_direct(self) -> bool:
        return self.ca_hash == _hash_or_none(self._trusted_ca) and not split_url(self._api.url).path.strip("/")

    def _supervisor_beside(self, url: str) -> str:
        return url_of(str(split_url(url).hostname), RKE2.supervisor_port) if self.distribution == RKE2 else url


def _hash_or_none(pem: bytes | None) -> str | None:
    with contextlib.suppress(InputError):
        return ca_hash(pem or b"")
    return None


def internal_address(node: Object) -> str | None:
    addresses: t.Iterable[Object] = node.get("status", {}).get("addresses", [])
    return next((str(each["address"]) for each in addresses if each["type"] == "InternalIP"), None)
