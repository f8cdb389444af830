"""How a kubeconfig's user proves who it is.

The kubernetes client writes keys to temporary files, and prefers a stale `token` to `tokenFile`. It runs an exec plugin
with no limit on time or output and in another folder, and goes on anonymously when that fails.
"""

from __future__ import annotations

import base64
import contextlib
import json
import os
import typing as t

from ..._errors import InputError
from ..._facts.certificates import RENEW
from ..._tokens.certificates import parse_certificates, subject_names
from ..._tokens.text_files import TOKEN_FILE_LIMIT, read_file, token_in
from ..._tokens.timestamps import timestamp
from ..https_transport import basic_auth
from ..yaml_section import Section

# The command, the variables to add to its environment, and whether it may use the terminal. See run_bounded.
PluginRunner = t.Callable[[t.Sequence[str], t.Mapping[str, str], bool], tuple[int, str]]

EXEC_VERSIONS = ("client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1")
MALFORMED = (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError)
_BY_HAND = "Run it by hand to see why."


class Credentials(t.NamedTuple):
    authorization: str | None = None
    certificate: bytes = b""
    key: bytes = b""

    def __repr__(self) -> str:
        return "Credentials()"


def static_credentials(user: Section) -> Credentials:
    certificate = user.pem("client-certificate")
    key = certificate and user.pem("client-key")
    if certificate and not key:
        raise user.error("a client certificate and its key must be given together")
    token, path, name, password = user.get("token"), user.file("tokenFile"), user.get("username"), user.get("password")
    if path and (os.path.exists(path) or not token):
        token = token_in(read_file(path, TOKEN_FILE_LIMIT), path)
    if token and (name or password):
        raise user.error("the user has both a token and a password")
    return Credentials(basic_auth(name, password or "") if name else token and f"Bearer {token}", certificate, key)


def certificate_expiry(user: Section, credentials: Credentials, now: float) -> str | None:
    """If the user's client certificate has expired: when, and how to get a new one."""
    with contextlib.suppress(InputError):
        certificate = parse_certificates(credentials.certificate)[0]
        if certificate.not_after <= now:
            place = user.file("client-certificate") or user.path
            said = f"The client certificate in {place} expired on {timestamp(certificate.not_after)}."
            if subject_names(certificate)[0] != "system:admin":
                return f"{said} Ask the cluster's administrator for a new kubeconfig."
            fetch = RENEW.with_variables(expiring_within="120d", kubeconfig_dest="FILE")
            return f"{said} To renew what is due and write a new admin kubeconfig, run: {fetch}"
    return None


def exec_credentials(plugin: Section, cluster: Section, run: PluginRunner, *, has_terminal: bool) -> Credentials:
    version, command, mode = plugin.get("apiVersion"), plugin.get("command"), plugin.get("interactiveMode")
    variables = {each.get("name"): each.text("env", each.values.get("value")) for each in plugin.each("env")}
    if version not in EXEC_VERSIONS or not command or None in variables:
        raise plugin.error(f"exec needs a command, the apiVersion {EXEC_VERSIONS[0]} and a name for each variable")
    if mode not in (None, "Never", "IfAvailable", "Always"):
        raise plugin.error("interactiveMode is not Never, IfAvailable or Always")
    if mode == "Always" and not has_terminal:
        raise InputError(f"The credential plugin {command} needs a terminal", "Run this from one.")
    spec: dict[str, t.Any] = {"interactive": has_terminal and mode != "Never"}
    if plugin.get("provideClusterInfo", bool):
        spec["cluster"] = _described(cluster)
    info = {"apiVersion": version, "kind": "ExecCredential", "spec": spec}
    variables["KUBERNETES_EXEC_INFO"] = json.dumps(info, default=str, skipkeys=True)
    argv = [str(plugin.file("command")) if "/" in command else command, *plugin.texts("args")]
    status, output = run(argv, variables, spec["interactive"])
    if status:
        hint = plugin.get("installHint") if status == 127 else None
        raise InputError(f"The credential plugin {command} {output}", hint or _BY_HAND)
    with contextlib.suppress(*MALFORMED):
        answer = json.loads(output)
        given, is_right = answer["status"], (answer["apiVersion"], answer["kind"]) == (version, "ExecCredential")
        pair = [given[name].encode() for name in ("clientCertificateData", "clientKeyData") if given.get(name)]
        if is_right and len(pair) != 1 and (pair or given["token"]):
            return Credentials("Bearer " + given["token"] if given.get("token") else None, *pair)
    raise InputError(f"The credential plugin {command} gave no ExecCredential of {version}", _BY_HAND)


def _described(cluster: Section) -> dict[str, object]:
    keys = ("server", "tls-server-name", "insecure-skip-tls-verify", "proxy-url", "disable-compression")
    described = {key: cluster.values[key] for key in keys if cluster.values.get(key)}
    if ca := cluster.pem("certificate-authority"):
        described["certificate-authority-data"] = base64.b64encode(ca).decode()
    extensions = {each.get("name"): each.values.get("extension") for each in cluster.each("extensions")}
    return {**described, "config": extensions.get("client.authentication.k8s.io/exec")}
