"""What the Kubernetes API shows: bootstrap tokens, and the arguments that Nodes publish."""

from __future__ import annotations

import contextlib
import json
import re
import typing as t

from .._tokens.bootstrap_tokens import BootstrapToken
from .findings import Finding, finding

_USUAL_GROUP = re.compile(r"system:bootstrappers:(?:k3s|rke2|kubeadm):default-node-token")
_API_FLAGS = {
    "anonymous-auth": "anonymous-auth",
    "token-auth-file": "static-credentials",
    "basic-auth-file": "static-credentials",
    "authentication-token-webhook-config-file": "token-webhook",
    "requestheader-client-ca-file": "authenticating-proxy",
    "requestheader-allowed-names": "authenticating-proxy",
}
_UNMASKED = re.compile(r'"(?:--?(?:t|token|agent-token)(?:=|", ?")|\w+_TOKEN": ?")(?!\*{8}"|")|K10[0-9a-f]{64}::')


def flag_findings(host: str, arguments: t.Iterable[str]) -> t.Iterator[Finding]:
    flags = {name: value for name, __, value in (argument.lstrip("-").partition("=") for argument in arguments)}
    for name in flags.keys() & _API_FLAGS.keys():
        if flags[name].lower() not in ("false", "0", "f") and (flags[name] or name == "anonymous-auth"):
            yield finding(_API_FLAGS[name], host, f"kube-apiserver-arg sets {name}")


def token_findings(token: BootstrapToken, now: float) -> t.Iterator[Finding]:
    if token.problem or token.has_expired(now):
        yield finding("bootstrap-invalid", None, f"token {token.id}: {token.unusable(now)}")
        return
    named = f"token {token.id}" + (
        f" ({token.description[:80].replace(token.secret, '********')})" if token.description else ""
    )
    if token.expires is None:
        yield finding("bootstrap-never-expires", None, f"{named} has no expiration")
    unusual = [group for group in token.groups if not _USUAL_GROUP.fullmatch(group)]
    if unusual:
        yield finding("bootstrap-unusual-groups", None, f"{named} is in {', '.join(unusual)}")


def annotation_findings(node: t.Mapping[str, t.Any]) -> list[Finding]:
    name, found = node["metadata"]["name"], []
    for key, text in (node["metadata"].get("annotations") or {}).items():
        if _UNMASKED.search(text):
            found.append(finding("token-in-annotation", name, f"the annotation {key} holds a token"))
        if key.endswith(".io/node-args"):
            with contextlib.suppress(ValueError, TypeError, AttributeError):
                words = json.loads(text)
                found += flag_findings(name, (b for a, b in zip(words, words[1:]) if a == "--kube-apiserver-arg"))
    return found
