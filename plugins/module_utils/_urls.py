"""Servers' URLs, as text."""

from __future__ import annotations

import ipaddress
import urllib.parse

from ._errors import InputError


def split_url(url: str) -> urllib.parse.SplitResult:
    try:
        parts = urllib.parse.urlsplit(url)
        if parts.scheme == "https" and parts.hostname and parts.port != 0 and "@" not in parts.netloc:
            parts.hostname.encode("idna")
            if url.isprintable() and " " not in url and parts.path.isascii():
                return parts
    except ValueError:
        pass
    raise InputError("The server URL is not of the form https://HOST:PORT", "Correct it. IPv6 needs [brackets].")


def is_loopback(url: str) -> bool:
    host = str(split_url(url).hostname)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def url_of(host: str, port: int) -> str:
    return f"https://[{host}]:{port}" if ":" in host else f"https://{host}:{port}"
