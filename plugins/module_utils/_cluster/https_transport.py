"""HTTPS to one server, with a deadline on every call. It follows no redirect and uses no proxy."""

from __future__ import annotations

import base64
import contextlib
import http.client
import json
import math
import os
import socket
import ssl
import threading
import typing as t

from .._clock import Clock
from .._errors import ClusterError, InputError, TrustError, UnreachableError
from .._facts.certificates import RENEW, REPLACE_EXPIRED_CA
from .._printable_text import printable
from .._tokens.ca_hash import trusted_certificates
from .._tokens.certificates import Certificate, chain_expiry, parse_certificate
from .._tokens.timestamps import timestamp
from .._urls import split_url

REPLY_LIMIT = 32 * 1024 * 1024
# OpenSSL's codes.
_NAME_MISMATCH, _NOT_YET_VALID, _EXPIRED = (62, 64), 9, 10

Headers = t.Sequence[tuple[str, str]]  # A name may come twice.


class OversizeError(ClusterError):
    """A reply is larger than we take."""


class Response(t.NamedTuple):
    status: int
    body: bytes
    headers: t.Mapping[str, str]  # With names in lower case.

    @classmethod
    def of(cls, status: int, body: bytes, headers: t.Iterable[tuple[str, str]]) -> Response:
        joined: dict[str, str] = {}
        for name, value in headers:
            joined[name.lower()] = f"{joined[name.lower()]}, {value}" if name.lower() in joined else value
        return cls(status, body, joined)

    @property
    def text(self) -> str:
        return self.body.decode(errors="replace")

    def json(self) -> t.Any:
        try:
            return json.loads(self.body)
        except (ValueError, RecursionError):
            raise ClusterError(f"The reply (status {self.status}) is not JSON", "Check the server URL.") from None


class Transport(t.Protocol):
    url: str

    def request(self, method: str, path: str, *, body: object = None, headers: Headers = ()) -> Response: ...


def cluster_context(ca: bytes | None, client_cert: tuple[str, str] | None = None) -> ssl.SSLContext:
    """Trusts this CA alone. With none it checks nothing, which is only for fetching a CA."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if ca is None:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        else:
            context.load_verify_locations(cadata=trusted_certificates(ca))
        if client_cert:
            context.load_cert_chain(*client_cert)
    except OSError as error:
        raise ClusterError(
            f"A certificate cannot be loaded: {error.strerror}", "Check the server's tls folder."
        ) from None
    return context


def user_context(ca: bytes, certificate: bytes = b"", key: bytes = b"", *, verify: bool = True) -> ssl.SSLContext:
    """From a kubeconfig's PEM. With no CA it trusts the system's."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= getattr(ssl, "VERIFY_X509_PARTIAL_CHAIN", 0x80000)  # Go trusts an intermediate too.
    try:
        if not verify:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        elif ca:
            context.load_verify_locations(cadata=ca.decode("ascii", "ignore"))
        else:
            context.load_default_certs()
        if certificate:
            _load_pair(context, certificate + b"\n" + key)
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


class Endpoint:
    def __init__(
        self,
        url: str,
        context: ssl.SSLContext,
        *,
        timeout: float = 10.0,
        server_name: str | None = None,
        reply_limit: int = REPLY_LIMIT,
    ):
        self.url = url.rstrip("/")
        self._parts = split_url(self.url)
        self._context = context
        self._timeout = timeout
        self._reply_limit = reply_limit
        self._server_name = server_name or self._parts.hostname

    def request(
        self,
        method: str,
        path: str,
        *,
        body: object = None,
        headers: Headers = (),
        timeout: float | None = None,
    ) -> Response:
        timeout = timeout or self._timeout
        payload, sent = encode_request(self.url, body, headers)
        expired = threading.Event()
        try:
            with self._connect(timeout, expired) as connection:
                connection.putrequest(method, self._parts.path + path, skip_host=True)
                for name, value in sent:
                    connection.putheader(name, value)
                connection.endheaders(payload)
                reply = connection.getresponse()
                content = read_reply(reply, self.url, self._reply_limit)
                if reply.length or expired.is_set():
                    raise http.client.IncompleteRead(b"")
                return Response.of(reply.status, content, reply.getheaders())
        except (OSError, http.client.HTTPException) as error:
            if getattr(error, "verify_code", None) == _EXPIRED:
                raise self._expiry_error(timeout) from None
            raise connection_error(self.url, socket.timeout() if expired.is_set() else error, timeout) from None

    def peer_certificate(self) -> Certificate:
        try:
            with self._connect(self._timeout, threading.Event()) as connection:
                return parse_certificate(t.cast("ssl.SSLSocket", connection.sock).getpeercert(binary_form=True) or b"")
        except (OSError, http.client.HTTPException) as error:
            raise connection_error(self.url, error, self._timeout) from None

    def _expiry_error(self, timeout: float) -> TrustError:
        """OpenSSL says neither which certificate of the chain has expired, nor when."""
        with contextlib.suppress(ClusterError, InputError):
            leaf = Endpoint(
                self.url, cluster_context(None), timeout=timeout, server_name=self._server_name
            ).peer_certificate()
            cas_end = chain_expiry(
                [leaf._replace(not_after=math.inf), *map(parse_certificate, self._context.get_ca_certs(True))]
            )
            if cas_end <= Clock().now():
                return TrustError(
                    f"The CA certificate of {self.url} expired on {timestamp(cas_end)}", REPLACE_EXPIRED_CA
                )
            return _expired(self.url, f"expired on {timestamp(leaf.not_after)}")
        return _expired(self.url, "has expired")

    @contextlib.contextmanager
    def _connect(self, timeout: float, expired: threading.Event) -> t.Iterator[http.client.HTTPConnection]:
        connection = http.client.HTTPConnection(str(self._parts.hostname), self._parts.port or 443, timeout)
        with contextlib.closing(connection):
            connection.connect()
            # A socket's timeout is per read, so a server that drips bytes could hold us for ever.
            with connection.sock.dup() as handle:

                def cut() -> None:
                    expired.set()
                    with contextlib.suppress(OSError):
                        handle.shutdown(socket.SHUT_RDWR)

                deadline = threading.Timer(timeout, cut)
                deadline.start()
                try:
                    connection.sock = self._context.wrap_socket(connection.sock, server_hostname=self._server_name)
                    yield connection
                finally:
                    deadline.cancel()


def served_certificate(url: str, timeout: float, client_cert: tuple[str, str] | None = None) -> Certificate:
    """Whoever signed it, and whenever it ends. No request is sent."""
    return Endpoint(url, cluster_context(None, client_cert), timeout=timeout).peer_certificate()


def _expired(url: str, when: str) -> TrustError:
    return TrustError(f"The certificate of {url} {when}", f"If this machine's clock is right, run: {RENEW}")


def encode_request(url: str, body: object, headers: Headers) -> tuple[bytes | None, Headers]:
    """A body that is not bytes goes as JSON."""
    payload = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    if not all(value.isprintable() for __, value in headers):
        raise InputError("A credential or a name holds control characters", "Correct it.")
    defaults = {"Host": split_url(url).netloc, "User-Agent": "k3stoken", "Accept": "application/json, */*"}
    if payload is not None:
        defaults.update({"Content-Type": "application/json", "Content-Length": str(len(payload))})
    given = [(name, value.encode().decode("latin-1")) for name, value in headers]  # So that it leaves as UTF-8.
    return payload, [*(pair for pair in defaults.items() if pair[0] not in dict(given)), *given]


def basic_auth(user: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{user}:{password}".encode(errors="surrogateescape")).decode()


def read_reply(reply: t.Any, url: str, limit: int = REPLY_LIMIT) -> bytes:
    declared = reply.headers.get("Content-Length", "")
    content = None if declared.isdecimal() and int(declared[:19]) > limit else reply.read(limit + 1)
    if content is None or len(content) > limit:
        raise OversizeError(f"The reply of {url} is larger than the limit of {limit >> 20} MiB", "Check the URL.")
    return bytes(content)


def connection_error(url: str, error: BaseException, timeout: float) -> ClusterError:
    if isinstance(error, ssl.SSLCertVerificationError):
        if getattr(error, "verify_code", _NAME_MISMATCH[0]) in _NAME_MISMATCH:
            return TrustError(
                f"The certificate of {url} does not have the name in that URL",
                "Add the name to `tls-san` on the servers, or use one that it has.",
            )
        if error.verify_code == _EXPIRED:
            return _expired(url, "has expired")
        if error.verify_code == _NOT_YET_VALID:
            return TrustError(f"The certificate of {url} is not valid yet", "Check this machine's clock.")
        return TrustError(
            f"The certificate of {url} is not signed by the cluster's CA ({error.verify_message})",
            "If a load balancer or proxy ends TLS there, make it pass TCP through. Otherwise check the URL.",
        )
    if isinstance(error, socket.timeout):
        reason = f"no answer in {timeout:g} s"
    else:
        said = str(error)[:200] if isinstance(error, OSError) else ""  # Other errors may quote what was sent.
        reason = printable(getattr(error, "strerror", None) or said or type(error).__name__)
    return UnreachableError(f"Cannot reach {url}: {reason}", "Check the URL, the firewall, and that the server is up.")
