"""The Kubernetes API: requests, paging, retries, and failures in words.

The kubernetes client is slow to import, is not on nodes, and has no deadline and no limit for a reply.
"""

from __future__ import annotations

import contextlib
import typing as t
import urllib.parse

from ..._clock import Clock
from ..._errors import ClusterError
from ..._printable_text import printable
from ..._tokens.timestamps import parse_http_date
from ..https_transport import Headers, Response, Transport

Object = dict[str, t.Any]
Item = t.TypeVar("Item")

SECRETS = "/api/v1/namespaces/kube-system/secrets"
_METADATA_ONLY = ("Accept", "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1, application/json")
_PAGE = 500
_TRIES = 5
_LONGEST_WAIT = 10
_SAME_TIME = 2.0  # A Date header has whole seconds, and is a moment old when it arrives.
_ADVICE = {
    401: "The credentials were refused: check the kubeconfig's user, or log in again.",
    403: "Use a user that has this right.",
    429: "The server is overloaded: try again later.",
}


class ApiError(ClusterError):
    def __init__(self, url: str, response: Response, advice: str | None = None) -> None:
        try:
            message = f": {printable(response.json()['message'][:400])}"
        except (ClusterError, KeyError, TypeError):
            message = ""
        advice = advice or _ADVICE.get(response.status, "Check the server URL and the server's health, then try again.")
        super().__init__(f"{url} answered {response.status}{message}", advice)
        self.status = response.status


class Api:
    def __init__(
        self,
        transport: Transport,
        clock: Clock,
        headers: Headers = (),
        why_refused: t.Callable[[float], str | None] = lambda now: None,
    ) -> None:
        """`why_refused` may know why the credentials are refused at that time."""
        self.url = transport.url
        self.clock = clock
        self._transport = transport
        self._headers = headers
        self._why_refused = why_refused
        self._clock_offset: float | None = None

    def cluster_time(self) -> float:
        """By the API server's clock, which decides when a token expires. This machine's may be hours off."""
        if self._clock_offset is None:
            with contextlib.suppress(ClusterError):  # The next request reports it.
                self.send_once("GET", "/version")
        return self.clock.now() + (self._clock_offset or 0.0)

    def send(self, method: str, path: str, body: object = None) -> Response:
        for tries_left in reversed(range(_TRIES)):
            response = self.send_once(method, path, body)
            wait = response.headers.get("retry-after", "")
            if not tries_left or not (response.status == 429 or (response.status >= 500 and wait.isdecimal())):
                break
            self.clock.sleep(min(int(wait[:9]), _LONGEST_WAIT) if wait.isdecimal() else 1)
        return response

    def send_once(self, method: str, path: str, body: object = None) -> Response:
        patch = [("Content-Type", "application/merge-patch+json")] if method == "PATCH" else []
        response = self._transport.request(method, path, body=body, headers=[*self._headers, *patch])
        offset = (parse_http_date(response.headers.get("date", "")) or self.clock.now()) - self.clock.now()
        self._clock_offset = offset if abs(offset) > _SAME_TIME else 0.0
        return response

    def call(self, method: str, path: str, body: object = None) -> Object:
        response = self.send(method, path, body)
        if not 200 <= response.status < 300:
            raise ApiError(
                self.url, response, self._why_refused(self.cluster_time()) if response.status == 401 else None
            )
        reply = response.json()
        if not isinstance(reply, dict):
            raise self._not_kubernetes()
        return reply

    def find(self, path: str, *absent: int) -> Object | None:
        """None where it is not found, or where the answer has one of these further statuses."""
        try:
            return self.call("GET", path)
        except ApiError as error:
            if error.status in (404, *absent):
                return None
            raise

    def names(self, path: str) -> t.Sequence[str]:
        """Without fetching the objects, which may be large."""
        return self.metadata(path, lambda metadata: str(metadata["name"]))

    def metadata(self, path: str, convert: t.Callable[[Object], Item]) -> t.Sequence[Item]:
        brief = Api(self._transport, self.clock, [*self._headers, _METADATA_ONLY], self._why_refused)
        return brief.list(path, lambda item: convert(item["metadata"]))

    def list(self, path: str, convert: t.Callable[[Object], Item], **selectors: str) -> t.Sequence[Item]:
        """Page by page, keeping only what `convert` makes of each object."""
        items: list[Item] = []
        onward, restarts = "", 0
        while True:
            query = urllib.parse.urlencode({**selectors, "limit": _PAGE, **({"continue": onward} if onward else {})})
            try:
                page = self.call("GET", f"{path}?{query}")
            except ApiError as error:
                restarts += 1
                if error.status != 410 or restarts == _TRIES:
                    raise
                items, onward = [], ""  # The continue token expired, and the list must be of one moment.
                continue
            try:
                items += map(convert, page["items"] or [])
                previous, onward = onward, page["metadata"].get("continue", "")
            except (KeyError, TypeError, AttributeError):
                raise self._not_kubernetes() from None
            if not onward:
                return items
            if onward == previous:
                raise self._not_kubernetes()

    def _not_kubernetes(self) -> ClusterError:
        return ClusterError(f"{self.url} does not answer as a Kubernetes API does", "Check the server URL.")
