"""What the user wants of a new node, checked so that k3s neither misreads it nor loops on it."""

from __future__ import annotations

import contextlib
import ipaddress
import re
import typing as t

from ..._distribution import API_PORT, RKE2, Distribution
from ..._errors import InputError, RefusedError
from ..._facts.join_facts import HostFacts, Settings
from ..._facts.k3s_settings import placeholder
from ..._urls import split_url, url_of

_DNS_NAME = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?(?:\.[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?)*"
_WORD = r"[A-Za-z0-9](?:[A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?"
_PAIR = rf"(?:{_DNS_NAME}/)?{_WORD}(?:=(?:{_WORD})?)?"
_RESERVED_LABEL = re.compile(r"(?:.*\.)?(?:kubernetes|k8s)\.io/")
_KUBELET_LABEL = re.compile(
    r"(?:.*\.)?(?:kubelet|node)\.kubernetes\.io/|(?:topology|failure-domain\.beta)\.kubernetes\.io/(?:zone|region)="
    r"|(?:beta\.)?kubernetes\.io/(?:hostname|os|arch|instance-type)="
)
_OURS_TO_SET = re.compile(
    r"[tsc]|token(?:-file)?|agent-token-file|server|config|cluster-(?:init|reset)|node-name|with-node-id"
)


def node_config(wanted: t.Mapping[str, t.Any]) -> tuple[Settings, dict[str, str]]:
    """The node's own settings as k3s names them, and the secrets that their placeholders stand for."""
    config, hidden = _settings(wanted.get("config") or {}), _settings(wanted.get("secret_config") or {})
    config.update({key: list(map(placeholder, values)) for key, values in hidden.items()})
    if wanted.get("node_name"):
        config["node-name"] = [check_node_name(wanted["node_name"])]
    labels = [_label(key, value) for key, value in (wanted.get("labels") or {}).items()]
    # The plus keeps what other config files list.
    for key, values in (("node-label+", labels), ("node-taint+", list(map(_taint, wanted.get("taints") or [])))):
        if values:
            config[key] = [*config.get(key, []), *values]
    return config, {placeholder(value): value for values in hidden.values() for value in values}


def _settings(given: t.Mapping[str, t.Any]) -> Settings:
    settings = {}
    for key, value in given.items():
        if not re.fullmatch(r"[a-z][a-z0-9-]*\+?", str(key)) or _OURS_TO_SET.fullmatch(key.rstrip("+")):
            raise InputError(f"The setting {key!a} cannot be given as config", "Remove it, or use the option for it.")
        items = value if isinstance(value, list) else [value]
        if not all(isinstance(item, (str, int, float)) for item in items):
            raise InputError(f"The setting {key!a} is neither a value nor a list of values", "Correct it.")
        settings[key] = [str(item).lower() if isinstance(item, bool) else str(item) for item in items]
    return settings


def check_belonging(facts: HostFacts, role: str, ca_hash: str) -> None:
    if facts["ca_hash"] not in (None, ca_hash):
        raise RefusedError(
            f"This host belongs to another cluster, with the CA hash {facts['ca_hash']} and not {ca_hash}",
            "Take it out of that cluster and uninstall it first.",
        )
    if facts["role"] not in (None, role):
        raise RefusedError(
            f"This host is set up as {facts['role']}, and not as {role}", "Move it to the right group, or uninstall it."
        )


def check_node_name(name: str) -> str:
    if not re.fullmatch(_DNS_NAME, name.lower()) or len(name) > 63:
        raise InputError(f"The node name {name!a} is not valid", "Use at most 63 letters, digits, dashes and dots.")
    return name.lower()


def _label(key: object, value: object) -> str:
    label = f"{key}={str(value).lower() if isinstance(value, bool) else '' if value is None else value}"
    if not re.fullmatch(_PAIR, label):
        raise InputError(f"The label {label!a} is not valid", "Use letters, digits, dots, dashes and underscores.")
    if _RESERVED_LABEL.match(label) and not _KUBELET_LABEL.match(label):
        raise InputError(f"A kubelet refuses to start with the label {label!a}", "Set it with kubectl afterwards.")
    return label


def _taint(taint: str) -> str:
    if not re.fullmatch(rf"{_PAIR}:(?:NoSchedule|PreferNoSchedule|NoExecute)", taint):
        raise InputError(f"The taint {taint!a} is not valid", "Give it as key=value:NoSchedule, or another effect.")
    return taint


def join_url(given: str, distribution: Distribution) -> str:
    """From a URL, a host or an address. IPv6 may lack its brackets."""
    address = given.strip().removeprefix("https://").rstrip("/")
    host, __, port = address.rpartition(":")
    with contextlib.suppress(ValueError):
        if port in (str(API_PORT), str(RKE2.supervisor_port)):
            return url_of(str(ipaddress.IPv6Address(host)), int(port))
    with contextlib.suppress(ValueError):
        return url_of(str(ipaddress.IPv6Address(address)), distribution.supervisor_port)
    parts = split_url(address if "://" in address else f"https://{address}")
    return url_of(str(parts.hostname), parts.port or distribution.supervisor_port)
