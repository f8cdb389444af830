"""Requests through a proxy, which the kubernetes client carries. It is slow to import, so only they import it."""

from __future__ import annotations

import socket
import ssl
import sys
import threading
import typing as t
import urllib.parse

from ..._errors import InputError, K3sTokenError
from ..._urls import split_url
from ..https_transport import Headers, Response, basic_auth, connection_error, encode_request, read_reply


class ProxiedEndpoint:
    def __init__(self, url: str, tls: t.Callable[[], ssl.SSLContext], proxy: str, timeout: float, name: str | None):
        self.url, self._timeout, context = split_url(url).geturl().rstrip("/"), timeout, tls()
        try:
            parts = urllib.parse.urlsplit(proxy if "://" in proxy else f"http://{proxy}")
            scheme = "socks5h" if parts.scheme == "socks5" else parts.scheme  # The proxy looks names up, as in Go.
            self._route = f"{self.url} through the proxy {parts.hostname}"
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
        except ImportError as error:
            package = "PySocks" if error.name == "socks" else "kubernetes"
            advice = f"Run: {sys.executable} -m pip install {package}"
            raise InputError(f"A proxy needs Python's {package} package", advice) from None
        except ValueError:
            raise InputError("The proxy's URL is not valid", "Give it as http, https or socks5://HOST:PORT.") from None
        self._pool.connection_pool_kw.update(ssl_context=context, ca_certs=None)  # So that no key goes to a file.

    def request(self, method: str, path: str, *, body: object = None, headers: Headers = ()) -> Response:
        from urllib3 import HTTPHeaderDict

        payload, pairs = encode_request(self.url, body, headers)

        options = {"timeout": self._timeout, "retries": False, "redirect": False, "preload_content": False}
        outcome: list[Response | BaseException] = [socket.timeout()]

        def send() -> None:
            try:
                reply = self._pool.request(method, self.url + path, payload, headers=HTTPHeaderDict(pairs), **options)
                outcome.append(Response.of(reply.status, read_reply(reply, self.url), reply.headers.items()))
            except Exception as error:  # The client's errors share no base class, and may quote a secret.
                outcome.append(error)

        worker = threading.Thread(target=send, daemon=True)  # The client sets no deadline.
        worker.start()
        worker.join(self._timeout)
        last = outcome[-1]
        if isinstance(last, Response):
            return last
        if isinstance(last, K3sTokenError):
            raise last
        while inner := last.__cause__ or next((each for each in last.args if isinstance(each, BaseException)), None):
            last = inner
        failure = connection_error(self._route, last, self._timeout)
        advice = "Check the proxy's URL, and the user and password in it."
        raise failure if isinstance(last, ssl.SSLError) else type(failure)(failure.cause, advice)
