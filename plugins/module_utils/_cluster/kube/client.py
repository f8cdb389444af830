"""What the kubernetes client carries: OIDC refreshes and proxies. It is slow to import, so only these import it."""

from __future__ import annotations

import base64
import contextlib
import os
import socket
import ssl
import sys
import tempfile
import threading
import typing as t
import urllib.parse

from ..._errors import ClusterError, InputError, K3sTokenError
from ..._urls import split_url
from ..section import Section
from ..transport import Headers, Response, basic_auth, connection_error, encode_request, read_reply
from .config import read_document

_EXPIRED = "e30.eyJleHAiOjB9."  # The client refreshes only where it finds a token, and that has expired.
_LOG_IN = "Log in to the identity provider again."

Result = t.TypeVar("Result")


def refresh_oidc(user: Section, timeout: float, *, persist: bool) -> str:
    config = user.within("auth-provider").within("config")
    given = {key: config.get(key) for key in ("refresh-token", "idp-issuer-url", "client-id")}
    if not all(given.values()):
        raise InputError("The kubeconfig's OIDC token has expired, and it has nothing to refresh it with", _LOG_IN)
    issuer = given["idp-issuer-url"] = split_url(given["idp-issuer-url"]).geturl().rstrip("/")
    with _needed("Refreshing an OIDC token"):
        from kubernetes.client import Configuration
        from kubernetes.config.kube_config import KubeConfigLoader
        from requests.certs import where  # type: ignore[attr-defined]
    # Given no CA, the client would check no certificate when it asks where to send the refresh token.
    system = Section({"ca": ssl.get_default_verify_paths().cafile or where()})
    ca = base64.b64encode(config.pem("idp-certificate-authority") or system.pem("ca")).decode()
    given.update({"id-token": _EXPIRED, "client-secret": config.get("client-secret") or ""})
    given["idp-certificate-authority-data"] = ca
    provider = {"auth-provider": {"name": "oidc", "config": given}}
    parts = {"context": {"cluster": "_", "user": "_"}, "cluster": {}, "user": provider}
    loader = KubeConfigLoader({f"{kind}s": [{"name": "_", kind: part}] for kind, part in parts.items()}, "_")
    _in_time(lambda: loader.load_and_set(Configuration()), issuer, timeout, _LOG_IN)
    fresh = {key: given[key] for key in ("id-token", "refresh-token")}
    if fresh["id-token"] == _EXPIRED or not isinstance(fresh["id-token"], str):  # The client fails in silence.
        raise ClusterError(f"{issuer} gave no new OIDC token", _LOG_IN)
    if persist and user.path:
        _save(user.path, user.name, fresh)
    return fresh["id-token"]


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


class ProxiedEndpoint:
    def __init__(self, url: str, tls: t.Callable[[], ssl.SSLContext], proxy: str, timeout: float, name: str | None):
        self.url, self._timeout, context = split_url(url).geturl().rstrip("/"), timeout, tls()
        try:
            parts = urllib.parse.urlsplit(proxy if "://" in proxy else f"http://{proxy}")
            scheme = "socks5h" if parts.scheme == "socks5" else parts.scheme  # The proxy looks names up, as in Go.
            self._route = f"{self.url} through the proxy {parts.hostname}"
            with _needed("A proxy"):
                from kubernetes.client import Configuration, rest

                settings = Configuration(self.url)
                settings.proxy, settings.no_proxy = parts._replace(scheme=scheme).geturl(), ""
                settings.tls_server_name, settings.verify_ssl = name, context.verify_mode != ssl.CERT_NONE
                if scheme == "https":  # Its certificate may be the cluster CA's, or a public one.
                    settings.proxy_ssl_context = tls()
                    settings.proxy_ssl_context.load_default_certs()
                if parts.username and scheme.startswith("http"):  # The client drops a login in the URL.
                    login = basic_auth(*map(urllib.parse.unquote, (parts.username, parts.password or "")))
                    settings.proxy_headers = {"Proxy-Authorization": login}
                self._pool = rest.RESTClientObject(settings).pool_manager
        except ValueError:
            raise InputError("The proxy's URL is not valid", "Give it as http, https or socks5://HOST:PORT.") from None
        self._pool.connection_pool_kw.update(ssl_context=context, ca_certs=None)  # So that no key goes to a file.

    def request(self, method: str, path: str, *, body: object = None, headers: Headers = ()) -> Response:
        from urllib3 import HTTPHeaderDict

        payload, pairs = encode_request(self.url, body, headers)

        def send() -> Response:
            options = {"timeout": self._timeout, "retries": False, "redirect": False, "preload_content": False}
            reply = self._pool.request(method, self.url + path, body=payload, headers=HTTPHeaderDict(pairs), **options)
            return Response.of(reply.status, read_reply(reply, self.url), reply.headers.items())

        return _in_time(send, self._route, self._timeout, "Check the proxy's URL, and the user and password in it.")


@contextlib.contextmanager
def _needed(purpose: str) -> t.Iterator[None]:
    try:
        yield
    except ImportError as error:
        package = "PySocks" if error.name == "socks" else "kubernetes"
        advice = f"Run: {sys.executable} -m pip install {package}"
        raise InputError(f"{purpose} needs Python's {package} package", advice) from None


def _in_time(work: t.Callable[[], Result], where: str, timeout: float, advice: str) -> Result:
    """The client sets no deadline, and its errors share no base class and may quote a secret."""
    outcome: list[Result | BaseException] = [socket.timeout()]

    def attempt() -> None:
        try:
            outcome.append(work())
        except Exception as error:
            outcome.append(error)

    worker = threading.Thread(target=attempt, daemon=True)
    worker.start()
    worker.join(timeout)
    last = outcome[-1]
    if not isinstance(last, BaseException):
        return last
    if isinstance(last, K3sTokenError):
        raise last
    while inner := last.__cause__ or next((each for each in last.args if isinstance(each, BaseException)), None):
        last = inner
    failure = connection_error(where, last, timeout)
    raise failure if isinstance(last, ssl.SSLError) else type(failure)(failure.cause, advice)
