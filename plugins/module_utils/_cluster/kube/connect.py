"""From a user's options to an API client. The kubernetes client lacks impersonation and warnings."""

from __future__ import annotations

import functools
import re
import typing as t
import urllib.parse

from ..._clock import Clock
from ..._errors import InputError
from ..._proxy_settings import is_exempt, proxy_from
from ..._urls import split_url
from ..cluster_identity import Identity
from ..https_transport import Endpoint, Headers, Transport, user_context
from ..redirects import RedirectFollower
from ..yaml_section import Section
from .api import Api
from .config import KubeOptions, Warn, select
from .credentials import Credentials, PluginRunner, certificate_expiry, exec_credentials, static_credentials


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
        warn: Warn = lambda text: None,
        server_warnings: set[str] | None = None,
    ) -> None:
        self._options, self._environment, self._clock = options, environment, clock
        self._run_plugin, self._has_terminal = run_plugin, has_terminal
        self._warn, self._warned = warn, set() if server_warnings is None else server_warnings
        self._cluster, self._user = select(options, environment, warn)
        server = self._cluster.get("server")
        self.url = server if "://" in server else f"https://{server}"
        self.impersonates = bool(self._user.get("as"))
        self.ca = self._cluster.pem("certificate-authority")

    @functools.cached_property
    def api(self) -> Api:
        user, extra = self._user, self._user.within("as-user-extra")
        headers = [(name, user.get(key)) for name, key in (("User", "as"), ("Uid", "as-uid")) if user.get(key)]
        headers += [("Group", group) for group in user.texts("as-groups")]
        for key in extra.values:
            escaped = urllib.parse.quote(str(key), "!#$&'*+^`|", errors="replace")
            headers += [(f"Extra-{escaped}", value) for value in extra.texts(key)]
        if headers and not self.impersonates:
            raise InputError("A UID, groups and extras can be impersonated only together with a user", "Add --as.")
        return self.api_as(self.credentials, [(f"Impersonate-{name}", value) for name, value in headers])

    @functools.cached_property
    def identity(self) -> Identity:
        return Identity(self.api, self.ca)

    @functools.cached_property
    def credentials(self) -> Credentials:
        user, options, static = self._user, self._options, static_credentials(self._user)
        if user.get("auth-provider", dict) and user.get("exec", dict):
            raise user.error("the user has both an auth-provider and an exec plugin")
        if user.get("auth-provider", dict) and not static.authorization:
            from .oidc import oidc_token

            route = functools.partial(self._route, Section(), Credentials())
            token = oidc_token(user, route, self._clock.now(), persist=options.persist_config)
            return static._replace(authorization=f"Bearer {token}")
        if user.get("exec", dict) is None or any(static):
            return static
        return exec_credentials(user.within("exec"), self._cluster, self._run_plugin, has_terminal=self._has_terminal)

    def api_as(self, credentials: Credentials, headers: Headers = ()) -> Api:
        authorization = [("Authorization", credentials.authorization)] if credentials.authorization else []
        route = functools.cache(functools.partial(self._route, self._cluster, credentials, self.ca))
        return Api(
            RedirectFollower(self.url, route, self._hear, anywhere=bool(self.ca)),
            self._clock,
            [*authorization, *headers],
            functools.partial(certificate_expiry, self._user, credentials),
        )

    def _route(self, cluster: Section, credentials: Credentials, ca: bytes, url: str) -> Transport:
        options, environment = self._options, self._environment
        verify, name = not cluster.get("insecure-skip-tls-verify", bool), cluster.get("tls-server-name")
        context = functools.partial(user_context, ca, credentials.certificate, credentials.key, verify=verify)
        host, port = str(split_url(url).hostname), split_url(url).port or 443
        environment = {**environment, "NO_PROXY": options.no_proxy} if options.no_proxy else environment
        proxy = cluster.get("proxy-url") or proxy_from(environment, host, port, secure=True)
        if proxy and not is_exempt(host, port, options.no_proxy or ""):
            from .proxy import ProxiedEndpoint

            return ProxiedEndpoint(url, context, proxy, options.timeout, name)
        return Endpoint(url, context(), timeout=options.timeout, server_name=name)

    def _hear(self, header: str) -> None:
        for quoted in re.findall(r'(?:^|,) *299 \S+ "((?:[^"\\]|\\.)+)"', header):
            text = re.sub(r"\\(.)", r"\1", quoted).encode("latin-1", "replace").decode(errors="replace")
            if text not in self._warned:
                self._warned.add(text)
                self._warn(text)
