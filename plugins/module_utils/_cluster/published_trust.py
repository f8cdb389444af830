"""The ConfigMap from which metrics-server and other extension API servers learn which clients to trust."""

from __future__ import annotations

import contextlib
import ssl
import typing as t

from .._errors import InputError
from .._tokens.certificates import Certificate, parse_certificates
from .kube.api import Api, ApiError, Object

_PATH = "/api/v1/namespaces/kube-system/configmaps/extension-apiserver-authentication"
BUNDLES = {"client-ca-file": "tls/client-ca.crt", "requestheader-client-ca-file": "tls/request-header-ca.crt"}
_TRIES = 5


def published_cas(api: Api) -> list[Certificate]:
    found = api.find(_PATH) or {}
    return [each for key in BUNDLES for each in _bundle(found, key)]


def keep_only(api: Api, current: t.Mapping[str, bytes]) -> int:
    """Kubernetes only ever adds to the bundles. Each API server adds again at once whatever else it trusts.

    `current` has each bundle's PEM. Returns how many certificates were taken out.
    """
    wanted = {key: parse_certificates(pem) for key, pem in current.items()}
    for tries_left in reversed(range(_TRIES)):
        found = api.find(_PATH) or {}
        retired = {key: set(_bundle(found, key)).difference(own) for key, own in wanted.items()}
        data = {
            key: "".join(ssl.DER_cert_to_PEM_cert(each.der) for each in wanted[key]) for key in wanted if retired[key]
        }
        try:
            if data:
                api.call("PUT", _PATH, {**found, "data": {**found["data"], **data}})
            break
        except ApiError as error:
            if error.status != 409 or not tries_left:
                raise
    return sum(map(len, retired.values()))


def _bundle(config_map: Object, key: str) -> list[Certificate]:
    with contextlib.suppress(InputError):
        return parse_certificates(str((config_map.get("data") or {}).get(key, "")).encode())
    return []
