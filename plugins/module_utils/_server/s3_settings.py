"""A server's etcd-s3 settings, from its configuration or from the Secret that it names."""

from __future__ import annotations

import base64
import contextlib
import dataclasses
import typing as t
import urllib.parse

from .._cluster.kube.api import SECRETS
from .._errors import ClusterError, InputError
from .._node.find_k3s_service import Node
from .._printable_text import printable
from .._tokens.durations import parse_duration
from .k3s_server import Server

_CONFIG_MAPS = "/api/v1/namespaces/kube-system/configmaps"


@dataclasses.dataclass(frozen=True, repr=False)
class S3Settings:
    """Each is named as its flag is, and has k3s's default."""

    access_key: str = ""
    bucket: str = ""
    bucket_lookup_type: str = ""
    config_secret: str = ""
    endpoint: str = "s3.amazonaws.com"
    endpoint_ca: str = ""
    folder: str = ""
    insecure: bool = False
    proxy: str = ""
    region: str = "us-east-1"
    secret_key: str = ""
    session_token: str = ""
    skip_ssl_verify: bool = False
    timeout: float = 300.0

    @property
    def in_secret(self) -> bool:
        """k3s ignores the Secret as soon as any other setting differs from its default."""
        return bool(self.config_secret) and self == S3Settings(config_secret=self.config_secret)


FLAGS = {field.name: "etcd-s3-" + field.name.replace("_", "-") for field in dataclasses.fields(S3Settings)}


def configured(node: Node) -> S3Settings | None:
    if not node.enabled("etcd-s3"):
        return None
    return _parse({flag: values[-1] for flag in FLAGS.values() if (values := node.settings(flag))})


def from_secret(server: Server, name: str) -> S3Settings:
    secret = server.api.find(f"{SECRETS}/{urllib.parse.quote(name, safe='')}")
    if secret is None:
        raise ClusterError(f"The Secret kube-system/{printable(name)} does not exist", "Create it.")
    encoded = secret.get("data") or {}
    given = {key: base64.b64decode(value).decode(errors="replace") for key, value in encoded.items()}
    bundles = [encoded.get("etcd-s3-endpoint-ca", "")]
    if map_name := given.get("etcd-s3-endpoint-ca-name"):
        found = server.api.find(f"{_CONFIG_MAPS}/{urllib.parse.quote(map_name, safe='')}") or {}
        bundles += [base64.b64encode(text.encode()).decode() for text in (found.get("data") or {}).values()]
        bundles += (found.get("binaryData") or {}).values()
    return _parse({**given, "etcd-s3-endpoint-ca": " ".join(filter(None, bundles))})


def _parse(given: dict[str, str]) -> S3Settings:
    values: dict[str, t.Any] = {name: given[flag] for name, flag in FLAGS.items() if flag in given}
    for switch in ("insecure", "skip_ssl_verify"):
        values[switch] = values.get(switch) in ("1", "t", "T", "true", "True", "TRUE")
    timeout = values.pop("timeout", "")
    with contextlib.suppress(InputError):  # In a Secret, k3s too passes over one that it cannot read.
        values["timeout"] = parse_duration(timeout)
    return S3Settings(**values)
