"""Requests through a proxy. The kubernetes client carries them, and is imported only then: it is slow to load."""

from __future__ import annotations

import contextlib
import ipaddress
import socket
import ssl
import threading
import typing as t
import urllib.parse

from ..._errors import ClusterError, InputError
from ..._urls import is_loopback, split_url
from ..transport import (
    Headers,
    Response,
    basic_auth,
    connection_error,
    encode_request,
    read_reply,
)


def proxy_from(environment: t.Mapping[str, str], url: str, no_proxy: str | None = None) -> str | None:
    """HTTPS_PROXY and NO_PROXY, as Go reads them."""
    proxy = environment.get("HTTPS_PROXY") or environment.get("https_proxy")
    exempt = no_proxy or environment.get("NO_PROXY") or environment.get("no_proxy") or ""
    return None if not proxy or is_loopback(url) or is_exempt(url, exempt) else proxy


def is_exempt(url: str, no_proxy: str) -> bool:
    parts = split_url(url)
    host = str(parts.hostname)
    for entry in filter(None, (entry.strip().lower() for entry in no_proxy.split(","))):
        name, colon, port = entry.rpartition(":")
        if not colon or (":" in name and not name.endswith("]")):
            name, port = entry, ""
        if port not in ("", str(parts.port or 443)):
            continue
        with contextlib.suppress(ValueError):
            if ipaddress.ip_address(host) in ipaddress.ip_network(name.strip("[]"), strict=False):
                return True
        domain = name.removeprefix("*")
        if entry == "*" or host == domain or (domain and host.endswith("." + domain.removeprefix("."))):
            return True
    return False


class ProxiedEndpoint:
    def __init__(self, url: str, context: ssl.SSLContext, proxy: str, timeout: float, server_name: str | None) -> None:
        self.url = url.rstrip("/")
        self._timeout = timeout
        split_url(url)
        try:
            from kubernetes.client import Configuration, rest
        except ImportError:
            raise InputError("A proxy needs Python's kubernetes package", "Install it, or use NO_PROXY.") from None
        configuration = Configuration()
        configuration.host, configuration.tls_server_name = self.url, server_name
        configuration.verify_ssl = context.verify_mode != ssl.CERT_NONE
        try:
            parts = urllib.parse.urlsplit(proxy if "://" in proxy else f"http://{proxy}")
            self._route = f"{self.url} through the proxy {parts.hostname}"
            configuration.proxy, configuration.no_proxy = parts.geturl(), ""
            if parts.username and parts.scheme.startswith("http"):
                login = basic_auth(*map(urllib.parse.unquote, (parts.username, parts.password or "")))
                configuration.proxy_headers = {"Proxy-Authorization": login}
            self._pool = rest.RESTClientObject(configuration).pool_manager
        except ImportError:
            raise InputError("A SOCKS proxy needs Python's PySocks package", "Install it.") from None
        except ValueError:
            raise InputError("The proxy's URL is not valid", "Give it as http://HOST:PORT.") from None
        self._pool.connection_pool_kw.update(ssl_context=context, ca_certs=None)

    def request(self, method: str, path: str, *, body: object = None, headers: Headers = ()) -> Response:
        from urllib3 import HTTPHeaderDict

        payload, pairs = encode_request(self.url, body, headers)
        sent = HTTPHeaderDict(pairs)
        results: list[Response | BaseException] = []

        def send() -> None:
            options = {"timeout": self._timeout, "retries": False, "redirect": False, "preload_content": False}
            try:
                reply = self._pool.request(method, self.url + path, body=payload, headers=sent, **options)
                content = read_reply(reply, self.url)
                results.append(Response(reply.status, content, {k.lower(): v for k, v in reply.headers.items()}))
            except Exception as error:  # The client's errors share no base class.
                results.append(error)

        # The client's timeout is per read, and ours is for the whole call.
        worker = threading.Thread(target=send, daemon=True)
        worker.start()
        worker.join(self._timeout)
        result = results[0] if results else socket.timeout()
        if isinstance(result, Response):
            return result
        raise (
            result if isinstance(result, ClusterError) else connection_error(self._route, _cause(result), self._timeout)
        )


def _cause(error: BaseException) -> BaseException:
    inner = error.__cause__ or next((each for each in error.args if isinstance(each, BaseException)), None)
    return _cause(inner) if inner and not isinstance(error, OSError) else error
