"""A server's own etcd member, through etcd's JSON gateway."""

from __future__ import annotations

import base64
import typing as t

from .._errors import ClusterError
from .https_transport import Endpoint

_PAGE = 15  # A value can have 1.5 MB.


class Status(t.NamedTuple):
    member_id: int
    leader_id: int

    @property
    def leads(self) -> bool:
        return self.member_id == self.leader_id


class Etcd:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint

    @classmethod
    def find(cls, endpoints: t.Iterable[Endpoint]) -> Etcd | None:
        """The first of these that is a gateway. Newer k3s moved it to a port of its own."""
        for endpoint in endpoints:
            etcd = cls(endpoint)
            try:
                etcd.status()
            except ClusterError:
                continue
            return etcd
        return None

    def status(self) -> Status:
        reply = self._post("/v3/maintenance/status", {})
        return Status(int(reply["header"].get("member_id", 0)), int(reply.get("leader", 0)))

    def read_prefix(self, prefix: str, *, local: bool = False) -> tuple[int, dict[str, bytes]]:
        """The revision and the values. A local read needs no quorum, and may be behind."""
        reply, values = self._range(prefix, prefix, serializable=local)
        return int(reply["header"].get("revision", 0)), values

    def scan_prefix(self, prefix: str) -> t.Iterator[tuple[str, bytes]]:
        """Page by page, for more values than fit into one reply."""
        start: str | None = prefix
        while start:
            reply, values = self._range(prefix, start, limit=_PAGE)
            yield from values.items()
            start = max(values) + "\0" if reply.get("more") and values else None

    def _range(self, prefix: str, start: str, **options: object) -> tuple[dict[str, t.Any], dict[str, bytes]]:
        end = prefix[:-1] + chr(ord(prefix[-1]) + 1)
        reply = self._post("/v3/kv/range", {"key": _encode(start), "range_end": _encode(end), **options})
        return reply, {
            base64.b64decode(pair["key"]).decode(errors="replace"): base64.b64decode(pair.get("value", ""))
            for pair in reply.get("kvs", [])
        }

    def transfer_leadership(self, member_id: int) -> None:
        self._post("/v3/maintenance/transfer-leadership", {"targetID": str(member_id)}, timeout=15)

    def _post(self, path: str, body: dict[str, t.Any], timeout: float | None = None) -> dict[str, t.Any]:
        response = self._endpoint.request("POST", path, body=body, timeout=timeout)
        reply = response.json() if response.status == 200 else None
        if not isinstance(reply, dict):
            raise ClusterError(f"etcd answered {path} with status {response.status}", "Check the server's log.")
        reply.setdefault("header", {})
        return reply


def _encode(key: str) -> str:
    return base64.b64encode(key.encode()).decode()
