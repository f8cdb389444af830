"""Small local HTTPS servers that answer as a test tells them to, and note what arrived."""

import contextlib
import http.server
import json
import socket
import ssl
import tempfile
import threading
import types
from pathlib import Path

from lab.standin import pki


@contextlib.contextmanager
def https_server(answer, ca=None, hosts=("127.0.0.1",), address="127.0.0.1"):
    """`answer(request)` gives (status, body) or (status, body, headers). With None, it has answered by itself."""
    ca = ca or pki.issue("test-ca", ca=True)
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def respond(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            subject = (self.connection.getpeercert() or {}).get("subject")
            self.certificate_name = subject and subject[-1][0][1]
            requests.append(self)
            reply = answer(self)
            if reply:
                status, body, headers = (*reply, {})[:3]
                body = body if isinstance(body, bytes) else json.dumps(body).encode()
                self.send_response(status)
                for name, value in {"Content-Length": len(body), **headers}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

        do_GET = do_PUT = do_POST = do_PATCH = do_DELETE = respond

        def log_message(self, *_):
            pass

    class Server(http.server.ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in address else socket.AF_INET

        def server_bind(self):
            self.socket.bind(self.server_address)

        def handle_error(self, *_):
            pass

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    with tempfile.TemporaryDirectory() as folder:
        context.load_cert_chain(*pki.save(Path(folder, "server"), pki.issue("server", ca, hosts=hosts)))
    context.load_verify_locations(cadata=ca[0].decode())
    context.verify_mode = ssl.CERT_OPTIONAL
    with Server((address, 0), Handler) as server:
        port = server.socket.getsockname()[1]
        server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        host = f"[{address}]" if ":" in address else address
        try:
            yield types.SimpleNamespace(url=f"https://{host}:{port}", port=port, ca=ca, requests=requests)
        finally:
            server.shutdown()
