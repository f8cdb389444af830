"""The `oidc` auth provider.

The kubernetes client's own is not used: it checks no certificate when it looks up where to send the refresh token,
and it waits without a limit.
"""

from __future__ import annotations

import base64
import json
import os
import tempfile
import typing as t
import urllib.parse

from ..._errors import ClusterError, InputError
from ..transport import Transport, basic_auth
from .config import Section, read_document

_EARLY = 10.0
_LOG_IN = "Log in to the identity provider again."

Opener = t.Callable[[str, t.Optional[bytes]], Transport]


def id_token(user: Section, open_url: Opener, now: float, *, persist: bool) -> str:
    provider = user.within("auth-provider")
    if provider.get("name") != "oidc":
        raise user.error("the auth-provider is not oidc, and Kubernetes has replaced the others with exec plugins")
    config = provider.within("config")
    token = config.get("id-token")
    if token and _expiry(token) > now + _EARLY:
        return str(token)
    if not all(map(config.get, ("refresh-token", "idp-issuer-url", "client-id"))):
        raise InputError("The kubeconfig's OIDC token has expired, and it has nothing to refresh it with", _LOG_IN)
    fresh = _refresh(config, open_url)
    if persist and user.path:
        _save(user.path, user.name, fresh)
    return fresh["id-token"]


def _expiry(token: str) -> float:
    try:
        return float(json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"])
    except (ValueError, IndexError, KeyError, TypeError):
        return 0.0


def _refresh(config: Section, open_url: Opener) -> dict[str, str]:
    issuer, ca = config.get("idp-issuer-url"), config.pem("idp-certificate-authority")

    def ask(url: str, method: str, key: str, **options: t.Any) -> dict[str, t.Any]:
        parts = urllib.parse.urlsplit(url)
        path = parts.path + (f"?{parts.query}" if parts.query else "")
        response = open_url(f"{parts.scheme}://{parts.netloc}", ca).request(method, path, **options)
        reply = response.json() if response.status == 200 else None
        if not isinstance(reply, dict) or not isinstance(reply.get(key), str):
            raise ClusterError(f"{issuer} answered {response.status}, with no {key}", _LOG_IN)
        return reply

    endpoint = ask(f"{issuer.rstrip('/')}/.well-known/openid-configuration", "GET", "token_endpoint")["token_endpoint"]
    form = {"grant_type": "refresh_token", "refresh_token": config.get("refresh-token")}
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    if config.get("client-secret"):
        headers["Authorization"] = basic_auth(
            *(urllib.parse.quote_plus(config.get(key)) for key in ("client-id", "client-secret"))
        )
    else:
        form["client_id"] = config.get("client-id")
    reply = ask(endpoint, "POST", "id_token", body=urllib.parse.urlencode(form).encode(), headers=[*headers.items()])
    return {"id-token": reply["id_token"], "refresh-token": reply.get("refresh_token") or form["refresh_token"]}


def _save(path: str, user_name: str, fresh: t.Mapping[str, str]) -> None:
    """As kubectl does, since a refresh token often works only once."""
    import yaml

    document = read_document(path).values
    entry = next(entry for entry in document["users"] if Section(entry).get("name") == user_name)
    entry["user"]["auth-provider"]["config"].update(fresh)
    target = os.path.realpath(path)
    try:
        with tempfile.TemporaryDirectory(dir=os.path.dirname(target)) as folder:
            with open(os.open(f"{folder}/config", os.O_WRONLY | os.O_CREAT, 0o600), "w", encoding="utf-8") as file:
                yaml.safe_dump(document, file, sort_keys=False)
                os.fchown(file.fileno(), os.stat(target).st_uid, -1)
            os.replace(f"{folder}/config", target)
    except OSError as error:
        raise InputError(f"The refreshed OIDC token cannot be saved in {path}: {error.strerror}", _LOG_IN) from None
