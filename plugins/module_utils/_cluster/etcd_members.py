"""etcd's members: whether each answers, and how one is removed from afar."""

from __future__ import annotations

import contextlib
import socket
import ssl
import struct
import time
import typing as t
import urllib.parse

from .._errors import ClusterError
from .._facts.survey import Member

_TIMEOUT = 3.0
_REMOVAL_TIMEOUT = 8.0
_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_DATA, _HEADERS, _RESET, _SETTINGS, _GO_AWAY = 0, 1, 3, 4, 7
_END_STREAM, _ACK, _END_HEADERS = 1, 1, 4


def member_from(listed: t.Mapping[str, t.Any]) -> Member:
    peer_urls = list(map(str, listed.get("peerURLs") or []))
    return {
        "id": int(listed["ID"]),
        "name": str(listed.get("name", "")),
        "learner": bool(listed.get("isLearner")),
        "answers": any(map(_listens, peer_urls)),
        "peer_urls": peer_urls,
        "client_urls": list(map(str, listed.get("clientURLs") or [])),
    }


def is_on_this_host(member: Member) -> bool:
    for url in map(urllib.parse.urlsplit, member["peer_urls"]):
        family = socket.AF_INET6 if ":" in str(url.hostname) else socket.AF_INET
        with contextlib.suppress(OSError), socket.socket(family) as probe:
            probe.bind((url.hostname, 0))
            return True
    return False


def remove_member(member: Member, members: t.Iterable[Member], context: ssl.SSLContext) -> None:
    """Through any other voting member. etcd itself refuses a removal that would cost it the quorum."""
    context.set_alpn_protocols(["h2"])
    peers = (peer for peer in members if peer["id"] != member["id"] and peer["answers"] and not peer["learner"])
    for url in (url for peer in peers for url in peer["client_urls"]):
        with contextlib.suppress(OSError):
            if _call(url, context, "/etcdserverpb.Cluster/MemberRemove", b"\x08" + _varint(member["id"])):
                return
    raise ClusterError(
        f"etcd did not remove the member {member['id']:x}", "Check that the other servers are up, then run again."
    )


def _listens(peer_url: str) -> bool:
    url = urllib.parse.urlsplit(peer_url)
    with contextlib.suppress(OSError), socket.create_connection((url.hostname, url.port or 2380), _TIMEOUT):
        return True
    return False


def _call(url: str, context: ssl.SSLContext, method: str, message: bytes) -> bool:
    """One gRPC call, since k3s serves etcd's JSON only on the loopback. A failed call brings no message back."""
    parts, deadline = urllib.parse.urlsplit(url), time.monotonic() + _REMOVAL_TIMEOUT
    headers = {":method": "POST", ":scheme": "https", ":path": method, ":authority": "etcd"}
    headers.update({"content-type": "application/grpc", "te": "trailers"})
    block = "".join(f"\0{chr(len(name))}{name}{chr(len(value))}{value}" for name, value in headers.items()).encode()
    request = _frame(_SETTINGS, 0, 0, b"") + _frame(_HEADERS, _END_HEADERS, 1, block)
    request += _frame(_DATA, _END_STREAM, 1, struct.pack(">BI", 0, len(message)) + message)
    plain = socket.create_connection((parts.hostname, parts.port or 2379), _REMOVAL_TIMEOUT)
    with plain, context.wrap_socket(plain, server_hostname=parts.hostname) as secured, secured.makefile("rb") as reply:
        secured.sendall(_PREFACE + request)
        while len(head := reply.read(9)) == 9 and time.monotonic() < deadline:
            payload, kind, flags = reply.read(int.from_bytes(head[:3], "big")), head[3], head[4]
            if kind == _DATA and payload:
                return payload[0] == 0
            if kind == _SETTINGS and not flags & _ACK:
                secured.sendall(_frame(_SETTINGS, _ACK, 0, b""))
            if kind in (_RESET, _GO_AWAY) or (kind in (_DATA, _HEADERS) and flags & _END_STREAM):
                break
    return False


def _frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return len(payload).to_bytes(3, "big") + struct.pack(">BBI", kind, flags, stream) + payload


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)
