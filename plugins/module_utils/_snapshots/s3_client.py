"""List and fetch the snapshots in an S3 bucket, where k3s's own client puts them. It follows no redirect."""

from __future__ import annotations

import base64
import contextlib
import dataclasses
import hashlib
import hmac
import http.client
import posixpath
import re
import socket
import ssl
import threading
import time
import typing as t
import urllib.parse
from xml.etree import ElementTree

from .._errors import ClusterError, InputError, NodeError, UnreachableError
from .._printable_text import printable
from .._tokens.timestamps import parse_timestamp

BY_HAND = "download the snapshot yourself and give it as k3stoken_snapshot_src."
DEFAULT_REGION = "us-east-1"
_BLOCK = 1 << 20
_PAGE_LIMIT = 8 << 20
_CONNECT_TIMEOUT = 30.0
_EMPTY_HASH = hashlib.sha256().hexdigest()
_AMAZON = re.compile(r"s3(?:[.-](?:dualstack\.)?([a-z]{2}(?:-[a-z]+)+-[0-9]+)|-external-1)?\.amazonaws\.com(?:\.cn)?")
_BUCKET_IN_HOST = re.compile(r".*\.amazonaws\.com(\.cn)?|storage\.googleapis\.com|.*aliyun.*")


class Stored(t.NamedTuple):
    name: str
    size: int
    modified: float


@dataclasses.dataclass(frozen=True, repr=False)
class Keys:
    access: str
    secret: str
    session: str = ""


@dataclasses.dataclass(frozen=True)
class Place:
    endpoint: str  # HOST or HOST:PORT
    bucket: str
    folder: str = ""
    region: str = DEFAULT_REGION
    lookup: str = ""
    secure: bool = True

    def key(self, name: str) -> str:
        return posixpath.normpath(re.sub("/+", "/", posixpath.join(self.folder, name)))

    def origin(self) -> tuple[str, str]:
        """The host that serves the bucket, and the bucket's path there."""
        host = self.endpoint.removesuffix(":443" if self.secure else ":80")
        # A wildcard certificate does not cover a bucket's name with dots in it.
        usual = _BUCKET_IN_HOST.fullmatch(host) and ("aliyun" in host or not (self.secure and "." in self.bucket))
        in_host = {"dns": True, "path": False}.get(self.lookup.lower(), bool(usual))
        if amazon := _AMAZON.fullmatch(host):
            region = self.region or amazon[1] or DEFAULT_REGION
            host = f"s3.dualstack.{region}.amazonaws.com{'.cn' if region.startswith('cn-') else ''}"
        return (f"{self.bucket}.{host}", "") if in_host else (host, f"/{self.bucket}")


def signed_headers(keys: Keys, region: str, host: str, path: str, query: str, now: float) -> dict[str, str]:
    """Signature Version 4 for a GET. The path and the query are already encoded, and the query is sorted."""
    moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(now))
    headers = {"host": host, "x-amz-content-sha256": _EMPTY_HASH, "x-amz-date": moment}
    if keys.session:
        headers["x-amz-security-token"] = keys.session
    names, scope = ";".join(headers), [moment[:8], region, "s3", "aws4_request"]
    request = "\n".join(["GET", path, query, *map(":".join, headers.items()), "", names, _EMPTY_HASH])
    claim = "\n".join(["AWS4-HMAC-SHA256", moment, "/".join(scope), hashlib.sha256(request.encode()).hexdigest()])
    digest = f"AWS4{keys.secret}".encode()
    for part in (*scope, claim):
        digest = hmac.digest(digest, part.encode(), "sha256")
    credential = "/".join([keys.access, *scope])
    proof = f"AWS4-HMAC-SHA256 Credential={credential}, SignedHeaders={names}, Signature={digest.hex()}"
    return {**headers, "authorization": proof}


class Bucket:
    def __init__(
        self, place: Place, keys: Keys, tls: ssl.SSLContext, proxy: urllib.parse.SplitResult | None, timeout: float
    ) -> None:
        self._place = place
        self._keys = keys
        self._tls = tls
        self._proxy = proxy
        self._timeout = timeout

    def url(self, name: str) -> str:
        return f"s3://{self._place.bucket}/{self._place.key(name) if name else self._prefix}"

    def snapshots(self) -> list[Stored]:
        found: list[Stored] = []
        query = {"list-type": "2", "delimiter": "/", "encoding-type": "url", "prefix": self._prefix}
        deadline = time.monotonic() + self._timeout
        while True:
            content = b""
            for block in self._get("", query, deadline):
                content += block
                if len(content) > _PAGE_LIMIT:
                    raise self._not_s3()
            try:
                objects, onward = _read_page(content, self._prefix)
            except (ElementTree.ParseError, LookupError, ValueError):
                raise self._not_s3() from None
            found += objects
            if onward is None:
                return found
            if onward in ("", query.get("continuation-token")):
                raise self._not_s3()
            query["continuation-token"] = onward

    def download(self, name: str, into: t.BinaryIO) -> None:
        if "/" in name or name in ("", ".", ".."):
            raise InputError(f"{printable(name)} is not a name in {self._shown('')}", "Give the snapshot's name alone.")
        for block in self._get(name, {}, time.monotonic() + self._timeout):
            try:
                into.write(block)
            except OSError as error:
                raise NodeError(
                    f"Cannot save {self._shown(name)}: {error.strerror}", "Free some space, then run again."
                ) from None

    @property
    def _prefix(self) -> str:
        return self._place.key("x")[:-1]

    def _shown(self, name: str) -> str:
        return printable(self.url(name))

    def _not_s3(self) -> ClusterError:
        return ClusterError(f"{self._place.endpoint} does not answer as S3 does", "Check etcd-s3-endpoint.")

    def _get(self, name: str, query: dict[str, str], deadline: float) -> t.Iterator[bytes]:
        try:
            with self._request(name, query, deadline) as reply:
                if reply.status == 200:
                    yield from iter(lambda: reply.read(_BLOCK), b"")
                    if reply.length:
                        raise http.client.IncompleteRead(b"")
                    return
                refusal = reply.read(_BLOCK).decode(errors="replace")
        except (OSError, http.client.HTTPException) as error:
            raise self._unreachable(name, socket.timeout() if time.monotonic() >= deadline else error) from None
        region = reply.getheader("x-amz-bucket-region") or _word_in(refusal, "Region")
        if not self._place.region and re.fullmatch(r"[a-z0-9-]+", region):  # With none set, the bucket names its own.
            self._place = dataclasses.replace(self._place, region=region)
            yield from self._get(name, query, deadline)
            return
        code = _word_in(refusal, "Code")  # The rest of the reply may quote the keys.
        advice = "Check the snapshot's name" if code == "NoSuchKey" else "Check the etcd-s3 settings and the clock"
        raise ClusterError(
            f"{self._place.endpoint} answered {f'{reply.status} {code}'.strip()} for {self._shown(name)}",
            f"{advice}, or {BY_HAND}",
        )

    @contextlib.contextmanager
    def _request(self, name: str, query: dict[str, str], deadline: float) -> t.Iterator[http.client.HTTPResponse]:
        place, proxy = self._place, self._proxy
        host, root = place.origin()
        path = urllib.parse.quote(f"{root}/{place.key(name) if name else ''}", errors="surrogateescape")
        encoded = urllib.parse.urlencode(sorted(query.items()), quote_via=urllib.parse.quote)
        amazon = _AMAZON.fullmatch(host.removeprefix(f"{place.bucket}."))
        region = place.region or (amazon and amazon[1]) or DEFAULT_REGION
        headers = signed_headers(self._keys, region, host, path, encoded, time.time())
        target = f"{path}?{encoded}" if encoded else path
        parts = urllib.parse.urlsplit(f"//{host}")
        address = str(parts.hostname), parts.port or (443 if place.secure else 80)
        first_hop = (str(proxy.hostname), proxy.port or 80) if proxy else address
        connection = http.client.HTTPConnection(*address)
        with contextlib.closing(connection), _connected(first_hop, deadline) as connection.sock:
            if place.secure:
                if proxy:
                    _tunnel(connection.sock, host if parts.port else f"{host}:443", proxy)
                connection.sock = self._tls.wrap_socket(connection.sock, server_hostname=address[0])
            elif proxy:
                target, headers = f"http://{host}{target}", {**headers, **_proxy_headers(proxy)}
            connection.request("GET", target, headers=headers)
            with connection.getresponse() as reply:
                yield reply

    def _unreachable(self, name: str, error: Exception) -> UnreachableError:
        advice = "Check the etcd-s3 settings and the network"
        if isinstance(error, socket.timeout):
            reason, advice = "it ran out of time", "Check the network and etcd-s3-timeout"
        elif isinstance(error, ssl.SSLCertVerificationError):
            reason, advice = f"its certificate is not trusted ({error.verify_message})", "Check etcd-s3-endpoint-ca"
        elif isinstance(error, OSError):
            reason = printable(error.strerror or str(error))
        else:
            reason = "the reply was cut short" if isinstance(error, http.client.IncompleteRead) else "that is not HTTP"
        way = f" through the proxy {self._proxy.hostname}" if self._proxy else ""
        return UnreachableError(
            f"Cannot read {self._shown(name)} from {self._place.endpoint}{way}: {reason}", f"{advice}, or {BY_HAND}"
        )


def _word_in(xml: str, tag: str) -> str:
    match = re.search(rf"<{tag}>([A-Za-z0-9.-]{{1,64}})</{tag}>", xml)
    return match[1] if match else ""


def _read_page(content: bytes, prefix: str) -> tuple[list[Stored], str | None]:
    """The objects right in the folder, and the token for the next page if there is one."""
    page = ElementTree.fromstring(content)
    if not page.tag.endswith("ListBucketResult"):
        raise ValueError
    found = []
    for entry in page.iterfind("{*}Contents"):
        key, size = entry.findtext("{*}Key", ""), int(entry.findtext("{*}Size", ""))
        key = urllib.parse.unquote_plus(key) if page.findtext("{*}EncodingType") == "url" else key
        name, modified = key.removeprefix(prefix), parse_timestamp(entry.findtext("{*}LastModified", ""))
        if modified is None:
            raise ValueError
        if size and name and key.startswith(prefix) and "/" not in name:
            found.append(Stored(name, size, modified))
    return found, page.findtext("{*}NextContinuationToken", "") if page.findtext("{*}IsTruncated") == "true" else None


@contextlib.contextmanager
def _connected(address: tuple[str, int], deadline: float) -> t.Iterator[socket.socket]:
    """Cut at the deadline. A socket's own timeout starts anew with each byte."""
    left = deadline - time.monotonic()
    if left <= 0:
        raise socket.timeout
    with socket.create_connection(address, min(left, _CONNECT_TIMEOUT)) as line, line.dup() as handle:
        line.settimeout(left)

        def cut() -> None:
            with contextlib.suppress(OSError):
                handle.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(deadline - time.monotonic(), cut)
        timer.daemon = True
        timer.start()
        try:
            yield line
        finally:
            timer.cancel()
        if time.monotonic() >= deadline:  # A reply with no length would seem to have ended.
            raise socket.timeout


def _proxy_headers(proxy: urllib.parse.SplitResult) -> dict[str, str]:
    login = urllib.parse.unquote_to_bytes(f"{proxy.username}:{proxy.password or ''}")
    return {"proxy-authorization": f"Basic {base64.b64encode(login).decode()}"} if proxy.username else {}


def _tunnel(line: socket.socket, authority: str, proxy: urllib.parse.SplitResult) -> None:
    headers = "".join(f"{name}: {value}\r\n" for name, value in {"host": authority, **_proxy_headers(proxy)}.items())
    line.sendall(f"CONNECT {authority} HTTP/1.1\r\n{headers}\r\n".encode())
    with http.client.HTTPResponse(line, method="CONNECT") as reply:
        reply.begin()
        if reply.status != 200:
            raise OSError(f"the proxy answered {reply.status}")
