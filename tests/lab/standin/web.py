"""The TLS listener, and requests and replies as plain objects."""

import _ssl
import contextlib
import ctypes
import http.server
import json
import socketserver
import ssl
import threading
import urllib.parse

from . import pki
from .encryption import Unreadable
from .process import Fatal
from .stores import Unavailable

REASONS = {400: "BadRequest", 401: "Unauthorized", 403: "Forbidden", 404: "NotFound", 409: "Conflict", 410: "Expired"}
ACCEPT_ANY = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)(lambda *_: 1)


class Dropped(Exception):
    """The connection ends with no reply."""


class Refusal(Exception):
    def __init__(self, code, message, reason=None, **details):
        self.code = code
        self.body = {
            "kind": "Status",
            "apiVersion": "v1",
            "metadata": {},
            "status": "Failure",
            "message": message,
            "reason": reason or REASONS.get(code, "InternalError"),
            **({"details": details} if details else {}),
            "code": code,
        }


class Request(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(OSError):
            super().handle()

    def answer(self):
        parts = urllib.parse.urlsplit(self.path)
        self.route, self.query = parts.path, dict(urllib.parse.parse_qsl(parts.query))
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        try:
            status, body = self.server.handler(self)
        except Refusal as refusal:
            status, body = refusal.code, refusal.body
        except Unreadable as error:
            status, body = 500, Refusal(500, f"Internal error occurred: {error}").body
        except Unavailable:
            status, body = 500, Refusal(500, "etcdserver: request timed out").body
        except Dropped:
            self.close_connection = True
            return
        kind = "text/plain" if isinstance(body, bytes) else "application/json"
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        head = f"HTTP/1.1 {status} {self.responses[status][0]}\r\nContent-Type: {kind}\r\nContent-Length: {len(body)}"
        self.wfile.write(f"{head}\r\nDate: {self.date_time_string()}\r\n\r\n".encode() + body)

    do_GET = do_PUT = do_POST = do_PATCH = do_DELETE = answer

    @property
    def chain(self):
        """What the client showed, which nothing has checked yet."""
        if not self.connection.getpeercert(binary_form=True):
            return []
        shown = self.connection._sslobj.get_unverified_chain()  # It is public only from Python 3.13.
        return pki.certificates("".join(each.public_bytes() for each in shown).encode())

    def certificate_user(self, bundle):
        chain = self.chain
        return pki.user_of(chain[0]) if chain and pki.is_trusted(chain, bundle) else None

    def credential(self, scheme):
        kind, _, value = self.headers.get("Authorization", "").partition(" ")
        return value if kind == scheme else None

    def log_message(self, *_):
        pass


class Listener(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 256

    def finish_request(self, request, client_address):
        with contextlib.suppress(OSError), self.context().wrap_socket(request, server_side=True) as connection:
            Request(connection, client_address, self)


def tls(*files):
    """Go leaves the certificate of a client to the handler. Python has no switch for that, but OpenSSL has."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*files)
    context.verify_mode = ssl.CERT_OPTIONAL
    inner = ctypes.c_void_p.from_address(id(context) + object.__basicsize__)  # Its first field is the SSL_CTX.
    ctypes.CDLL(getattr(_ssl, "__file__", None)).SSL_CTX_set_cert_verify_callback(inner, ACCEPT_ANY, None)
    return context


def serve(address, port, handler, context):
    """`context` is called for each connection."""
    try:
        listener = Listener((address, port), Request)
    except OSError as error:
        raise Fatal(f"listen tcp {address}:{port}: bind: {error.strerror.lower()}") from None
    listener.handler, listener.context = handler, context
    threading.Thread(target=listener.serve_forever, daemon=True).start()
