"""A proxy that notes what it is asked. Whatever name it is given, it leads only to the loopback."""

import contextlib
import select
import socket
import socketserver
import ssl
import tempfile
import threading
import types
from pathlib import Path

from lab.standin import pki


@contextlib.contextmanager
def tunnel(scheme="http", ca=None, login=None):
    """`ca` signs an https proxy's certificate. With `login`, it answers 407 to a request that lacks this text."""
    asked = []

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            target, granted = self.socks() if scheme == "socks5" else self.http()
            if login and login not in asked[-1]:
                self.wfile.write(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n")
                return
            address = "::1" if target.startswith("[::1]") else "127.0.0.1", int(target.rpartition(":")[2])
            with socket.create_connection(address) as far:
                self.wfile.write(granted)
                ends = {far: self.connection, self.connection: far}
                while data := (ready := select.select(ends, [], [])[0][0]).recv(65536):
                    ends[ready].sendall(data)

        def http(self):
            lines = []
            while line := self.rfile.readline().strip():
                lines.append(line.decode())
            asked.append("\n".join(lines))
            return lines[0].split()[1], b"HTTP/1.1 200 OK\r\n\r\n"

        def socks(self):
            read = self.rfile.read
            read(read(2)[1])
            self.wfile.write(b"\5\0")
            host = read(read(1)[0]).decode() if read(4)[3] == 3 else socket.inet_ntoa(read(4))
            asked.append(f"CONNECT {host}:{int.from_bytes(read(2))}")
            return asked[-1].split()[1], b"\5\0\0\1" + bytes(6)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads, server.block_on_close, server.handle_error = True, False, lambda *_: None
        if scheme == "https":
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            with tempfile.TemporaryDirectory() as folder:
                context.load_cert_chain(*pki.save(Path(folder, "proxy"), pki.issue("proxy", ca, hosts=["127.0.0.1"])))
            server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield types.SimpleNamespace(url=f"{scheme}://127.0.0.1:{server.server_address[1]}", asked=asked)
        finally:
            server.shutdown()
