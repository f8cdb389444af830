"""A transport that follows redirects."""

from __future__ import annotations

import contextlib
import typing as t
import urllib.parse

from .._errors import InputError
from .._urls import split_url
from .https_transport import Headers, Response, Transport

_MOST_HOPS = 10


class RedirectFollower:
    """Credentials go along, so `anywhere` is only for routes that trust one cluster's CA. `hear` gets each Warning."""

    def __init__(
        self, url: str, route: t.Callable[[str], Transport], hear: t.Callable[[str], None], *, anywhere: bool
    ) -> None:
        self.url = route(url).url
        self._start, self._route, self._hear, self._anywhere = url, route, hear, anywhere

    def request(self, method: str, path: str, *, body: object = None, headers: Headers = ()) -> Response:
        transport = self._route(self._start)
        for __ in range(_MOST_HOPS):
            response = transport.request(method, path, body=body, headers=headers)
            if "warning" in response.headers:
                self._hear(response.headers["warning"])
            location, target = response.headers.get("location", ""), None
            # Go turns a write into a GET at the older three, and the write would then seem done.
            if location and response.status in ((301, 302, 303, 307, 308) if method == "GET" else (307, 308)):
                with contextlib.suppress(InputError, ValueError):
                    target = split_url(urllib.parse.urljoin(transport.url + path, location))
            if not (
                target and target.query.isascii() and (self._anywhere or target.netloc == split_url(self.url).netloc)
            ):
                break
            transport = self._route(f"https://{target.netloc}")
            path = urllib.parse.urlunsplit(("", "", target.path or "/", target.query, ""))
        return response
