"""The proxy that a Go program takes. The kubernetes client proxies the loopback, and misreads `.name`."""

from __future__ import annotations

import contextlib
import ipaddress
import re
import typing as t


def proxy_from(environment: t.Mapping[str, str], host: str, port: int, *, secure: bool) -> str | None:
    def variable(name: str) -> str:
        return environment.get(name) or environment.get(name.lower(), "")

    proxy, host = variable("HTTPS_PROXY" if secure else "HTTP_PROXY"), host.lower()
    if not proxy or host == "localhost" or is_exempt(host, port, f"127.0.0.0/8,::1,{variable('NO_PROXY')}"):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def is_exempt(host: str, port: int, no_proxy: str) -> bool:
    return any(_covers(entry.strip(), host, port) for entry in no_proxy.lower().split(","))


def _covers(entry: str, host: str, port: int) -> bool:
    if with_port := re.fullmatch(r"(?:\[(.*)\]|([^:]*)):([0-9]+)", entry):
        entry = (with_port[1] or with_port[2] or "") if with_port[3] == str(port) else ""
    if entry in ("", "*"):
        return bool(entry)
    with contextlib.suppress(ValueError):
        address = ipaddress.ip_address(host)
        with contextlib.suppress(ValueError):
            return address in ipaddress.ip_network(entry, strict=False)
        return False
    return host.endswith(entry.lstrip("*")) if entry.startswith((".", "*.")) else f".{host}".endswith(f".{entry}")
