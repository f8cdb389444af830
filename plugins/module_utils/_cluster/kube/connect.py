"""From a user's options to an API client."""

from __future__ import annotations

import functools
import os
import ssl
import typing as t

from ..._clock import Clock
from ..._errors import InputError
from ..identity import Identity
from ..transport import Endpoint, Headers, Transport
from .api import Api
from .config import KubeOptions, select
from .credentials import Credentials, PluginRunner, exec_credentials, static_credentials


class Connection:
    """Nothing runs and nothing is sent until `api` is first used."""

    def __init__(
        self,
        options: KubeOptions,
        environment: t.Mapping[str, str],
        run_plugin: PluginRunner,
        clock: Clock,
        *,
        has_terminal: bool = False,
    ) -> None:
        self._options = options
        self._environment = environment
        self._run_plugin = run_plugin
        self._has_terminal = has_terminal
        self._clock = clock
        self._cluster, self._user = select(options, environment)
        server = self._cluster.get("server")
        self.url = server if "://" in server else f"https://{server}"
        self.impersonates = bool(self._user.get("as"))
        self.ca = self._cluster.pem("certificate-authority")

    @functools.cached_property
    def api(self) -> Api:
        user, groups = self._user.get("as"), self._user.get("as-groups", list) or []
        if groups and not user:
            raise InputError("Groups can be impersonated only together with a user", "Add --as.")
        headers = [("Impersonate-User", user)] if user else []
        headers += [("Impersonate-Uid", self._user.get("as-uid"))] if self._user.get("as-uid") else []
        return self.api_as(self.credentials, [*headers, *(("Impersonate-Group", str(group)) for group in groups)])

    @functools.cached_property
    def identity(self) -> Identity:
        return Identity(self.api, self.ca)

    @functools.cached_property
    def credentials(self) -> Credentials:
        static = static_credentials(self._user)
        if self._user.get("auth-provider", dict):
            from .oidc import id_token

            def open_url(url: str, ca: bytes | None) -> Transport:
                return self._transport(url, _context(ca, Credentials()))

            token = id_token(self._user, open_url, self._clock.now(), persist=self._options.persist_config)
            return static._replace(authorization=f"Bearer {token}")
        if self._user.get("exec", dict) and not any(static):
            plugin = self._user.within("exec")
            return exec_credentials(plugin, self._cluster, self._run_plugin, has_terminal=self._has_terminal)
        return static

    def api_as(self, credentials: Credentials, headers: Headers = ()) -> Api:
        cluster = self._cluster
        context = _context(self.ca, credentials)
        if cluster.get("insecure-skip-tls-verify", bool):
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        transport = self._transport(self.url, context, cluster.get("proxy-url"), cluster.get("tls-server-name"))
        authorization = [("Authorization", credentials.authorization)] if credentials.authorization else []
        return Api(transport, self._clock, [*authorization, *headers])

    def _transport(
        self, url: str, context: ssl.SSLContext, proxy: str | None = None, name: str | None = None
    ) -> Transport:
        options = self._options
        if proxy or "HTTPS_PROXY" in self._environment or "https_proxy" in self._environment:
            from .proxy import ProxiedEndpoint, is_exempt, proxy_from

            proxy = proxy or proxy_from(self._environment, url, options.no_proxy)
            if proxy and not is_exempt(url, options.no_proxy or ""):
                return ProxiedEndpoint(url, context, proxy, options.timeout, name)
        return Endpoint(url, context, timeout=options.timeout, server_name=name)


def _context(ca: bytes | None, credentials: Credentials) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= getattr(ssl, "VERIFY_X509_PARTIAL_CHAIN", 0x80000)  # Go trusts an intermediate too.
    try:
        if ca:
            context.load_verify_locations(cadata=ca.decode("ascii", "ignore"))
        else:
            context.load_default_certs()
        if credentials.certificate and credentials.key:
            _load_pair(context, credentials.certificate + b"\n" + credentials.key)
    except (ssl.SSLError, ValueError):
        raise InputError(
            "A certificate or key of the kubeconfig is not valid PEM, or is encrypted", "Correct it."
        ) from None
    return context


def _load_pair(context: ssl.SSLContext, pair: bytes) -> None:
    """ssl takes a key only from a file. Where it can, that file is never on a disk."""
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        with open(os.memfd_create("client"), "wb", buffering=0) as memory:
            memory.write(pair)
            context.load_cert_chain(f"/proc/self/fd/{memory.fileno()}", password="")
        return
    import tempfile

    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(pair)
        context.load_cert_chain(file.name, password="")
