"""The `oidc` auth provider. The kubernetes client checks no certificate at discovery, and waits for ever."""

from __future__ import annotations

import base64
import contextlib
import json
import os
import tempfile
import typing as t
import urllib.parse

from ..._errors import ClusterError, InputError
from ..._urls import split_url
from ..https_transport import Transport, basic_auth
from ..redirects import RedirectFollower
from ..yaml_section import Section
from .config import read_document
from .credentials import MALFORMED

_LOG_IN = "Log in to the identity provider again."

Route = t.Callable[[bytes, str], Transport]  # From a CA and a URL.


def oidc_token(user: Section, route: Route, now: float, *, persist: bool) -> str:
    provider = user.within("auth-provider")
    if provider.get("name") != "oidc":
        raise user.error("the auth-provider is not oidc, and Kubernetes has replaced the others with exec plugins")
    config = provider.within("config")
    token = str(config.get("id-token"))
    with contextlib.suppress(*MALFORMED):
        if float(json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"]) > now + 10:
            return token
    fresh = _refresh(config, route)
    if persist and user.path:
        _save(user.path, user.name, fresh)
    return fresh["id-token"]


def _refresh(config: Section, route: Route) -> dict[str, str]:
    issuer, client, token = map(config.get, ("idp-issuer-url", "client-id", "refresh-token"))
    if not (issuer and client and token):
        raise InputError("The kubeconfig's OIDC token has expired, and it has nothing to refresh it with", _LOG_IN)
    ca, secret = config.pem("idp-certificate-authority"), config.get("client-secret")

    def ask(method: str, url: str, key: str, **options: t.Any) -> t.Any:
        parts = split_url(url)
        server = RedirectFollower(
            f"https://{parts.netloc}", lambda url: route(ca, url), lambda __: None, anywhere=not options
        )
        response = server.request(method, parts._replace(scheme="", netloc="").geturl(), **options)
        with contextlib.suppress(ClusterError, *MALFORMED):
            if response.status == 200 and isinstance(response.json()[key], str):
                return response.json()
        raise ClusterError(f"{issuer} answered {response.status}, and gave no new OIDC token", _LOG_IN)

    found = ask("GET", f"{issuer.rstrip('/')}/.well-known/openid-configuration", "token_endpoint")
    form = urllib.parse.urlencode({"grant_type": "refresh_token", "refresh_token": token, "client_id": client})
    headers = [("Content-Type", "application/x-www-form-urlencoded")]
    if secret:
        headers.append(("Authorization", basic_auth(*map(urllib.parse.quote_plus, (client, secret)))))
    reply = ask("POST", found["token_endpoint"], "id_token", body=form.encode(), headers=headers)
    return {"id-token": reply["id_token"], "refresh-token": reply.get("refresh_token") or token}


def _save(path: str, user_name: str, fresh: t.Mapping[str, str]) -> None:
    """A refresh token often works only once. The client empties the file before it writes, and so can lose it all."""
    import yaml

    document, target = read_document(path), os.path.realpath(path)
    entry = next(entry for entry in document.each("users") if entry.get("name") == user_name)
    entry.values["user"]["auth-provider"]["config"].update(fresh)
    try:
        with tempfile.TemporaryDirectory(dir=os.path.dirname(target)) as folder:
            with open(os.open(f"{folder}/config", os.O_WRONLY | os.O_CREAT, 0o600), "w", encoding="utf-8") as file:
                yaml.safe_dump(document.values, file, sort_keys=False)
                os.fchown(file.fileno(), os.stat(target).st_uid, -1)
            os.replace(f"{folder}/config", target)
    except OSError as error:
        raise InputError(f"The refreshed OIDC token cannot be saved in {path}: {error.strerror}", _LOG_IN) from None
