"""Every way in which a kubeconfig's user proves who it is."""

from __future__ import annotations

import base64
import json
import typing as t

from ..._errors import InputError
from ..._tokens.text import TOKEN_FILE_LIMIT, read_file, token_in
from ..transport import basic_auth
from .config import Section

# The command, the variables to add to its environment, and whether it may use the terminal. Gives status and output.
PluginRunner = t.Callable[[t.Sequence[str], t.Mapping[str, str], bool], tuple[int, str]]

EXEC_VERSIONS = ("client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1")


class Credentials(t.NamedTuple):
    authorization: str | None = None
    certificate: bytes | None = None
    key: bytes | None = None

    def __repr__(self) -> str:
        return "Credentials()"


def static_credentials(user: Section) -> Credentials:
    certificate, key = user.pem("client-certificate"), user.pem("client-key")
    if bool(certificate) != bool(key):
        raise user.error("a client certificate and its key must be given together")
    token_file = user.file("tokenFile")
    token = token_in(read_file(token_file, TOKEN_FILE_LIMIT), token_file) if token_file else user.get("token")
    if token and user.get("username"):
        raise user.error("the user has both a token and a password")
    if user.get("username"):
        return Credentials(basic_auth(user.get("username"), user.get("password") or ""), certificate, key)
    return Credentials(f"Bearer {token}" if token else None, certificate, key)


def exec_credentials(plugin: Section, cluster: Section, run: PluginRunner, *, has_terminal: bool) -> Credentials:
    version, command, mode = plugin.get("apiVersion"), plugin.get("command"), plugin.get("interactiveMode")
    if version not in EXEC_VERSIONS or not command:
        raise plugin.error(f"exec needs a command and the apiVersion {EXEC_VERSIONS[0]}")
    if mode == "Always" and not has_terminal:
        raise InputError(f"The credential plugin {command} needs a terminal", "Run this from one.")
    interactive = has_terminal and mode != "Never"
    spec = {
        "interactive": interactive,
        **({"cluster": _described(cluster)} if plugin.get("provideClusterInfo", bool) else {}),
    }
    variables = {
        str(each.get("name")): str(each.values.get("value", "")) for each in map(Section, plugin.get("env", list) or [])
    }
    variables["KUBERNETES_EXEC_INFO"] = json.dumps(
        {"apiVersion": version, "kind": "ExecCredential", "spec": spec}, default=str
    )
    argv = [str(plugin.file("command")) if "/" in command else command, *map(str, plugin.get("args", list) or [])]
    status, output = run(argv, variables, interactive)
    if status:
        reason = {124: "took too long", 127: "was not found"}.get(status, f"ended with status {status}")
        hint = plugin.get("installHint") if status == 127 else None
        raise InputError(f"The credential plugin {command} {reason}", hint or "Run it by hand to see why.")
    try:
        answer = json.loads(output)
        given = answer["status"]
        pair = [given[name].encode() for name in ("clientCertificateData", "clientKeyData") if given.get(name)]
        if answer["apiVersion"] == version and len(pair) != 1 and (pair or given["token"]):
            return Credentials(f"Bearer {given['token']}" if given.get("token") else None, *pair)
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise InputError(
        f"The credential plugin {command} gave no ExecCredential of {version}", "Run it by hand to see why."
    )


def _described(cluster: Section) -> dict[str, object]:
    keys = ("server", "tls-server-name", "insecure-skip-tls-verify", "proxy-url")
    described = {key: cluster.values[key] for key in keys if cluster.values.get(key)}
    if ca := cluster.pem("certificate-authority"):
        described["certificate-authority-data"] = base64.b64encode(ca).decode()
    for extension in map(Section, cluster.get("extensions", list) or []):
        if extension.get("name") == "client.authentication.k8s.io/exec":
            described["config"] = extension.values.get("extension")
    return described
