"""One server, seen from itself: its files, its own endpoints and the passwords that it knows."""

from __future__ import annotations

import contextlib
import functools
import re
import socket
import ssl

from .._clock import Clock
from .._cluster.bootstrap_tokens import BootstrapTokens
from .._cluster.cluster_identity import Identity
from .._cluster.etcd_client import Etcd
from .._cluster.https_transport import REPLY_LIMIT, Endpoint, cluster_context
from .._cluster.kube.api import Api
from .._cluster.nodes import Nodes
from .._cluster.supervisor_client import Supervisor, Verdict
from .._distribution import API_PORT, K3S
from .._errors import ClusterError, InputError, NodeError
from .._facts.keyring import keyring_path
from .._node.find_k3s_service import Node, discover
from .._node.node_identity import cluster_ca
from .._node.service_manager import manager_for
from .._tokens.bootstrap_data import KEY_PREFIX, PASSWD, parse_passwd
from .._tokens.certificates import is_certificate
from .._tokens.token_formats import fingerprint, parse_token, password_token
from .._urls import url_of
from .cluster_lock import Lock
from .keyring import Keyring

_PROBE_TIMEOUT = 5.0


class Server:
    def __init__(self, node: Node, clock: Clock) -> None:
        self.node = node
        self.clock = clock
        self.service = manager_for(node)
        self.lock = Lock(node, clock)
        self.runs_apiserver = not node.enabled("disable-apiserver")

    def anew(self) -> Server:
        """After its files have changed."""
        return Server(discover(self.node.machine, self.node.service.name), self.clock)

    def path(self, name: str) -> str:
        return f"{self.node.server_dir}/{name}"

    def read(self, name: str) -> bytes | None:
        return self.node.machine.read(self.path(name))

    def modified(self, name: str) -> float:
        status = self.node.machine.stat(self.path(name))
        return status.st_mtime if status else 0.0

    @functools.cached_property
    def keyring(self) -> Keyring:
        return Keyring(self.node.machine, keyring_path(self.node.server_dir))

    @property
    def has_member(self) -> bool:
        return self.node.machine.exists(self.path("db/etcd/member/wal"))

    @functools.cached_property
    def datastore(self) -> str:
        if self.has_member:
            return "etcd"
        if self.node.setting("datastore-endpoint"):
            return "external"
        return "none" if self.node.enabled("disable-etcd") and self.node.server_url else "sqlite"

    @property
    def snapshot_directory(self) -> str:
        return self.node.setting("etcd-snapshot-dir") or self.path("db/snapshots")

    @property
    def member_name(self) -> str | None:
        return (self.read("db/etcd/name") or b"").decode(errors="replace").strip() or None

    @functools.cached_property
    def ca(self) -> bytes:
        content = cluster_ca(self.node)
        path = self.path("tls/server-ca.crt")
        if content is None:
            raise NodeError(
                f"{path} is missing, so this server has never started", "Start it, or leave the host out of the run."
            )
        if not is_certificate(content):
            raise NodeError(f"The CA certificate {path} is empty or damaged", "Copy that file from another server.")
        return content

    @property
    def api_port(self) -> int:
        return self._port("https-listen-port", API_PORT)

    @property
    def supervisor_port(self) -> int:
        distribution = self.node.distribution
        return self._port("supervisor-port", self.api_port) if distribution == K3S else distribution.supervisor_port

    @functools.cached_property
    def supervisor(self) -> Supervisor:
        return Supervisor(self.url_at(self.supervisor_port), self.ca, self.node.distribution, _PROBE_TIMEOUT)

    @functools.cached_property
    def api(self) -> Api:
        return self.api_at(self.url_at(self.api_port))

    def api_at(self, url: str, reply_limit: int = REPLY_LIMIT) -> Api:
        context = cluster_context(self.ca, self.client_cert("tls/client-admin"))
        return Api(Endpoint(url, context, reply_limit=reply_limit), self.clock)

    @property
    def nodes(self) -> Nodes:
        return Nodes(self.api, self.node.distribution)

    @property
    def bootstrap_tokens(self) -> BootstrapTokens:
        return BootstrapTokens(self.api, Identity(self.api, None))

    def public_url(self) -> str | None:
        """Of its supervisor, for other nodes. It need not be running."""
        given = [self.node.setting("bind-address") or "", (self.node.settings("node-ip") or [""])[0].partition(",")[0]]
        config = (self.read("db/etcd/config") or b"").decode(errors="replace")
        given += re.findall(r"(?m)^initial-advertise-peer-urls:\W*https://\[?([^\s,\]]+?)\]?:\d+", config)
        address = next((each for each in given if each not in ("", "0.0.0.0", "::")), None) or _default_address()
        return url_of(address, self.supervisor_port) if address else None

    def etcd_context(self) -> ssl.SSLContext | None:
        """None until it has had the cluster's data."""
        ca = self.read("tls/etcd/server-ca.crt")
        whole = ca and self.read("tls/etcd/client.crt")
        return cluster_context(ca, self.client_cert("tls/etcd/client")) if whole else None

    def etcd(self) -> Etcd | None:
        """This server's member, if it has one and its gateway answers."""
        context = None
        with contextlib.suppress(ClusterError, NodeError, InputError):  # The survey names a damaged certificate.
            context = self.etcd_context() if self.datastore == "etcd" else None
        if not context:
            return None
        return Etcd.find(Endpoint(url, context, timeout=_PROBE_TIMEOUT) for url in self.etcd_urls())

    def passwd(self) -> dict[str, str]:
        return parse_passwd(self.read(PASSWD) or b"")

    def known(self, *, keyring: bool = True) -> dict[str, str]:
        """Every password in this server's files, with its role. The likeliest to be in use come first."""
        node, passwd = self.node, self.passwd()
        entries = sorted(
            self.keyring.facts["tokens"], key=lambda e: (e["state"] != "retired", e["created"]), reverse=True
        )
        found = [
            (node.token and node.token.token.secret, "server"),
            (passwd.get("server"), "server"),
            (self._password_in("token"), "server"),
            *((self.keyring.passwords[entry["fingerprint"]], entry["role"]) for entry in entries if keyring),
            (node.agent_token and node.agent_token.token.secret, "agent"),
            (passwd.get("node"), "agent"),
        ]
        roles: dict[str, str] = {}
        for password, role in found:
            if password:
                roles.setdefault(password, role)
        return roles

    def passwords(self) -> dict[str, str]:
        return {fingerprint(password): password for password in self.known()}

    def password(self, token_fingerprint: str) -> str:
        try:
            return self.passwords()[token_fingerprint]
        except KeyError:
            raise NodeError(f"This server does not have the token {token_fingerprint}", "Run again.") from None

    def accepted_as_server(self) -> str | None:
        """The password that the running process takes, which need not be the one that any file puts first."""
        candidates = [password for password, role in self.known().items() if role == "server"]
        return next((p for p in candidates if self.supervisor.probe_server(p) is Verdict.ACCEPTED), None)

    def accepted_as_node(self, *likely: str | None) -> str | None:
        candidates = dict.fromkeys(filter(None, [self.passwd().get("node"), *likely, *self.known()]))
        return next((p for p in candidates if self.supervisor.probe_node(password_token(p)) is Verdict.ACCEPTED), None)

    def unhealthy(self, node_password: str | None) -> str | None:
        """Why this server is not fit to serve, or None."""
        state = self.service.state().state
        if state != "active":
            return f"its service {self.node.service.name} is {state}"
        try:
            if self.runs_apiserver and self.api.send("GET", "/readyz").status != 200:
                return "its API server is not ready"
            # After the API, since the hash of the password costs a starting server a tenth of a second.
            if node_password and not self.supervisor.is_ready(password_token(node_password)):
                return "its supervisor is not ready"
            etcd = self.etcd()
            if etcd:
                etcd.read_prefix(KEY_PREFIX)
        except ClusterError as error:
            return error.cause
        return None

    def _password_in(self, name: str) -> str | None:
        try:
            return parse_token((self.read(name) or b"").decode().strip()).secret
        except (InputError, UnicodeDecodeError):
            return None

    def _port(self, setting: str, default: int) -> int:
        value = self.node.setting(setting) or "0"
        if not re.fullmatch(r"[0-9]{1,5}", value):
            raise NodeError(f"{setting} is not a port number", "Correct this server's configuration.")
        return int(value) or default

    @property
    def _loopback(self) -> str:
        return "::1" if ":" in (self.node.settings("service-cidr") or [""])[0].split(",")[0] else "127.0.0.1"

    def url_at(self, port: int) -> str:
        address = self.node.setting("bind-address")
        return url_of(address if address and address not in ("0.0.0.0", "::") else self._loopback, port)

    def etcd_urls(self) -> list[str]:
        """Where k3s told etcd to listen, or else its usual ports."""
        found = map(self.etcd_url, ("listen-client-http-urls", "listen-client-urls"))
        return list(filter(None, found)) or [url_of(self._loopback, port) for port in (2382, 2379)]

    def etcd_url(self, setting: str) -> str | None:
        """The first of that setting's URLs, in the configuration that k3s wrote for etcd."""
        config = (self.read("db/etcd/config") or b"").decode(errors="replace")
        found = re.search(rf"^{setting}:\W*(https://[^\s,'\"]+)", config, re.M)
        return found[1] if found else None

    def client_cert(self, stem: str) -> tuple[str, str]:
        locate = self.node.machine.locate
        return locate(self.path(f"{stem}.crt")), locate(self.path(f"{stem}.key"))


def _default_address() -> str | None:
    """That of the default route, as k3s takes it. Connecting a datagram socket sends nothing."""
    for family, unassigned in ((socket.AF_INET, "192.0.2.1"), (socket.AF_INET6, "2001:db8::1")):
        with contextlib.suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect((unassigned, 9))
            return str(probe.getsockname()[0])
    return None
