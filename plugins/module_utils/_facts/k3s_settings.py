"""What k3s's settings are to a cluster: whose each is, and which are secret."""

from __future__ import annotations

import re

from .._tokens.token_formats import fingerprint

# A new server inherits every setting but these. docs/joining.md lists them too.
_PER_NODE = re.compile(
    r"token(-file)?|agent-token(-file)?|server|cluster-(init|reset.*)"
    r"|node-name|with-node-id"
    r"|node-ip|node-external-ip|node-(in|ex)ternal-dns|(advertise|bind|apiserver-bind)-address"
    r"|node-label|node-taint"
    r"|disable-(etcd|apiserver|controller-manager|scheduler|agent)|rootless"
    r"|config|data-dir|log|write-kubeconfig|kubelet-path"
)
_PER_NODE_ARGUMENT = re.compile(
    r"name|hostname-override|provider-id|node-labels|register-with-taints|(data|wal|root)-dir|initial-cluster.*"
    r"|force-new-cluster"
)
_ADDRESS_ARGUMENT = re.compile(r"(.*-)?address|node-ip|(listen|advertise|initial-advertise)-.*urls")
_SAME_ON_EVERY_HOST = re.compile(r"(\w+://)?(0\.0\.0\.0|127\.0\.0\.1|localhost|::1?|\[::1?\])(:[0-9]+)?")
_PER_NODE_VARIABLE = re.compile(r"PATH|HOME|USER|LOGNAME|SHELL|HOSTNAME|NODE_NAME|NOTIFY_SOCKET|INSTALL_.*|.*_TOKEN")
_PLAIN_VARIABLE = re.compile(r"(?i).*_PROXY|GO[A-Z]+|TZ|LANG|SSL_CERT_.*|.*_(DAYS|IMAGE|LEVEL|ALLOWED)")
_LIST = re.compile(r".*-arg|.*-extra-(mount|env)|control-plane-.*|airgap-extra-registry")
_COMMA_LIST = re.compile(r"disable|tls-san|(cluster|service)-cidr|cluster-dns|cni|ingress-controller")
_SECRET_NAME = re.compile(r"(?i)(token|secret|password|passwd|credentials?|[-_]key|auth|datastore-endpoint)$")
_SECRET_VALUE = re.compile(r"://[^/@\s]*@|K10[0-9a-f]{64}::")


def is_per_node(setting: str) -> bool:
    return bool(_PER_NODE.fullmatch(setting))


def is_per_node_variable(name: str) -> bool:
    return bool(_PER_NODE_VARIABLE.fullmatch(name))


def shared_values(setting: str, values: list[str]) -> list[str]:
    """The values that count, less the arguments that name this one host."""
    if _COMMA_LIST.fullmatch(setting):
        return [part.strip() for value in values for part in value.split(",") if part.strip()]
    counting = values if _LIST.fullmatch(setting) else values[-1:]
    return [value for value in counting if value and not (setting.endswith("-arg") and _names_host(value))]


def _names_host(argument: str) -> bool:
    name, __, value = argument.lstrip("-").partition("=")
    if _ADDRESS_ARGUMENT.fullmatch(name):
        return not all(map(_SAME_ON_EVERY_HOST.fullmatch, value.split(",")))
    return bool(_PER_NODE_ARGUMENT.fullmatch(name))


def is_secret(setting: str, value: str) -> bool:
    """An argument such as oidc-client-secret=x goes by its own name."""
    name = value.partition("=")[0] if _LIST.fullmatch(setting) else setting
    return bool(_SECRET_VALUE.search(value) or (_SECRET_NAME.search(name) and not name.endswith("config-secret")))


def is_secret_variable(name: str, value: str) -> bool:
    """Any may be, but for the few that are known."""
    return not _PLAIN_VARIABLE.fullmatch(name) or bool(_SECRET_VALUE.search(value)) or "@" in value


def placeholder(secret: str) -> str:
    """Stands for a value in facts, plans and output. The node that needs the value is sent it under this name."""
    return f"<secret {fingerprint(secret)}>"


def is_placeholder(text: str) -> bool:
    return bool(re.fullmatch(r"<secret [0-9a-f]{12}>", text))


def shares_kubeconfig(mode: str | None) -> bool:
    """By write-kubeconfig-mode. YAML turns an unquoted 0600 into 384."""
    return (mode or "600").lstrip("0") not in ("600", "400", "384", "256")
