"""The supervisor's routes."""

import base64
import contextlib
import functools
import json
import os
import threading
import time

from . import membership, pki, tokens
from .agent import helpers
from .bootstrap import migrate
from .process import Fatal, log
from .replacement import replace_authorities
from .s3 import S3
from .stores import Unavailable, encoded
from .web import Dropped, Refusal


class Supervisor:
    def __init__(self, server):
        self.server = server
        self.host = server.host
        self.ca = (server.folder / "tls/server-ca.crt").read_bytes()
        self._agents = threading.Semaphore(20)
        prefix = f"/v1-{self.host.name}"
        self._agent_routes = {
            f"{prefix}/readyz": self.readyz,
            f"{prefix}/config": self.config,
            f"{prefix}/apiservers": lambda _: (200, server.api.apiservers()),
            f"{prefix}/client-kubelet.crt": self.kubelet_certificate,
            f"{prefix}/serving-kubelet.crt": self.kubelet_certificate,
            f"{prefix}/client-ca.crt": self.authority,
            f"{prefix}/server-ca.crt": self.authority,
            **{f"{prefix}/{name}": functools.partial(self._sign, user) for name, user in helpers(self.host).items()},
        }
        self._server_routes = {
            f"{prefix}/server-bootstrap": self.server_bootstrap,
            f"{prefix}/encrypt/status": self.encryption_status,
            f"{prefix}/encrypt/config": self.encryption_config,
            f"{prefix}/cert/cacerts": self.replace_authorities,
            "/db/info": self.members,
            **({f"{prefix}/token": self.token} if self.host.build.can_rotate else {}),
            **({} if self.host.old else {"/db/snapshot": self.snapshot}),
        }

    def handle(self, request):
        route = request.route
        if route in ("/ping", "/cacerts"):
            return 200, b"pong" if route == "/ping" else self.ca
        if route not in self._agent_routes and route not in self._server_routes:
            if self.host.name == "rke2":
                return 404, b"404 page not found\n"
            return self.server.api.handle(request)
        try:
            if route in self._server_routes:
                if route.startswith("/db/") and not self.server.embedded:
                    raise Refusal(400, "etcd datastore disabled")
                if route != "/db/info" or request.client_address[0] != "127.0.0.1":
                    self._require(request, f"{self.host.name}:server")
                return self._server_routes[route](request)
            if not self._agents.acquire(blocking=False):
                raise Refusal(429, "Too many requests, please try again later.")
            try:
                self._require(request, f"{self.host.name}:agent", "system:nodes", "system:bootstrappers")
                return self._agent_routes[route](request)
            finally:
                self._agents.release()
        except Refusal as refusal:
            if not self.host.old:
                raise
            body = refusal.body["message"].encode() if refusal.code == 503 else b""
            return {405: 400, 503: 500}.get(refusal.code, refusal.code), body

    def _require(self, request, *roles):
        user, password = self._basic(request)
        api, bearer = self.server.api, request.credential("Bearer")
        asks_api = bearer and self.server.ready and not self.server.config.on("disable-apiserver")
        if user and self.server.passwords.get(user) == password:
            request.user = user, [f"{self.host.name}:{'server' if user == 'server' else 'agent'}"]
        else:
            request.user = request.certificate_user(self.server.client_ca) or (asks_api and api.bearer_user(bearer))
        # k3s ends with its API server's authenticators, which know no passwords.
        is_anonymous = self.host.name == "k3s" and self.server.ready and api.takes_anonymous
        if not request.user and ((user and not is_anonymous) or asks_api or request.chain):
            raise Refusal(401, "not authorized")
        if not request.user or not set(roles) & set(request.user[1]):
            raise Refusal(403, "forbidden")

    @staticmethod
    def _basic(request):
        return base64.b64decode(request.credential("Basic") or "").decode().partition(":")[::2]

    def readyz(self, _):
        if not self.server.ready:
            raise Refusal(503, "runtime core not ready")
        return 200, b"ok"

    def config(self, _):
        server, config = self.server, self.server.config
        return 200, {
            **server.critical,
            "IPSECPSK": server.ipsec_key,
            "HTTPSPort": server.api_port,
            "SupervisorPort": server.port,
            "DataDir": config.server_dir,
            "JoinURL": config.get("server"),
            "ClusterInit": config.on("cluster-init"),
            "DisableETCD": config.on("disable-etcd"),
            "DisableAPIServer": config.on("disable-apiserver"),
            "DisableAgent": config.on("disable-agent"),
            "ServerNodeName": config.node_name,
            "SystemDefaultRegistry": config.get("system-default-registry"),
        }

    def encryption_status(self, _):
        server = self.server
        if not server.ready:
            raise self._failure("secret-encrypt", "runtime core not ready")
        if not (server.folder / "cred/encryption-config.json").exists():
            return 200, {"stage": "", "activekey": ""}
        try:
            return 200, server.secrets_encrypt.status()
        except Fatal as error:
            raise self._failure("secret-encrypt", error) from None

    def encryption_config(self, request):
        if request.command != "PUT":
            raise Refusal(405, "method not allowed")
        self.readyz(request)
        try:
            self.server.secrets_encrypt.configure(request.body)
        except (Fatal, Unavailable) as error:
            raise self._failure("secret-encrypt", error, 400) from None
        return 200, b""

    @staticmethod
    def _failure(kind, cause, status=500):
        """The cause is only in the log."""
        log("error", f"{kind} error ID 12345: {cause}")
        return Refusal(status, f"Internal error occurred: {kind} error ID 12345")

    def kubelet_certificate(self, request):
        name, password = (request.headers.get(f"{self.host.name}-Node-{part}", "") for part in ("Name", "Password"))
        user = request.user[0]
        if not name or not password or (user.startswith("system:node:") and user != f"system:node:{name}"):
            raise Refusal(400, "header node name does not match auth node name")
        self.readyz(request)
        if user.startswith("system:node:") and not self.server.api.read("nodes", name):
            raise Refusal(401, "unable to verify node identity")
        if not self.server.api.ensure_node_password(name, password):
            log("error", f"unable to verify password for node {name}: hash does not match")
            raise Refusal(403, "forbidden")
        if request.route.endswith("/serving-kubelet.crt"):
            return self._sign(name, request, authority="server-ca")
        return self._sign(f"system:node:{name}", request, groups=["system:nodes"])

    def _sign(self, user, request, groups=(), authority="client-ca"):
        """Whoever sends no signing request gets the key that all such agents share. Before 2025, every agent did."""
        tls = self.server.folder / "tls"
        issuer = pki.load(tls / authority)
        with contextlib.suppress(ValueError):
            if not self.host.build.is_before((1, 29, 13), (1, 30, 9), (1, 31, 5), (1, 32, 1)):
                return 200, pki.certify(pki.requested_key(request.body), user, issuer, groups=groups)
        shared = (tls / request.route.rpartition("/")[2]).with_suffix(".key").read_bytes()
        return 200, pki.certify(pki.private_keys(shared)[0].public_key(), user, issuer, groups=groups) + shared

    def authority(self, request):
        return 200, (self.server.folder / "tls" / request.route.rpartition("/")[2]).read_bytes()

    def replace_authorities(self, request):
        if request.command != "PUT":
            raise Refusal(405, "method not allowed")
        force = request.query.get("force") in ("1", "t", "T", "true", "True", "TRUE")
        try:
            replace_authorities(self.server, request.body, force=force)
        except (Fatal, Unavailable) as error:
            raise self._failure("certificate", error) from None
        updated = "Cluster Certificate Authority data has been updated"
        log("info", f"certificate: {updated}, {self.host.name} must be restarted.")
        return 204, b""

    def server_bootstrap(self, request):
        """From the disk, if the datastore is away or has nothing under this password."""
        if not self.server.embedded:
            raise Refusal(400, "etcd disabled")
        password = self._basic(request)[1]
        if not self.host.old and not self.host.build.is_before((1, 29, 15), (1, 30, 11), (1, 31, 7), (1, 32, 3)):
            with contextlib.suppress(Unavailable):
                key = {"key": encoded(tokens.storage_key(password))}
                for pair in self.server.store.call("/v3/kv/range", key, patience=10).get("kvs", ()):
                    return 200, json.loads(tokens.decrypt(password, base64.b64decode(pair["value"])))
        return 200, self.server.bootstrap.from_disk()

    def members(self, _):
        try:
            members = membership.members(self.server.store)
        except Unavailable:
            raise Refusal(500, "failed to get etcd MemberList: context deadline exceeded") from None
        return 200, {"members": [{**member, "ID": int(member["ID"])} for member in members]}

    def snapshot(self, request):
        asked = json.loads(request.body)
        bucket = S3(asked["s3"], self.server.api) if asked.get("s3") else None
        name = self.server.member.snapshot(asked["name"][0], asked.get("dir"), bool(asked.get("compress")))
        folder = self.host.path(asked.get("dir") or f"{self.server.config.server_dir}/db/snapshots")
        uploaded = bucket and bucket.upload(folder / name, self.host.fault("upload-fails"))
        return 200, {"created": [name, name] if uploaded else [name]}

    def token(self, request):
        if request.command != "PUT":
            raise Refusal(405, "method not allowed")
        try:
            new = json.loads(request.body).get("newToken")
        except ValueError:
            raise Refusal(400, "invalid JSON") from None
        if new is None:
            raise Dropped
        if fault := self.host.fault("put-late"):
            # The client gives up, and the server carries on regardless.
            threading.Timer(fault["seconds"], self._rotate, [new]).start()
            raise Dropped
        try:
            self._rotate(new or os.urandom(16).hex())
        except (Fatal, Unavailable) as error:
            raise self._failure("token", error) from None
        time.sleep((self.host.fault("put-slow") or {}).get("seconds", 0))
        if self.host.fault("put-lost"):
            raise Dropped
        return 200, b""

    def _rotate(self, new):
        server, passwd = self.server, self.server.folder / "cred/passwd"
        users = tokens.read_passwd(passwd)
        new = new if self.host.old else tokens.normalize(new)
        follows = users["node"] == users["server"] and not server.config.agent_token
        tokens.ensure_users(passwd, self.host.name, server=new, **({"node": new} if follows else {}))
        server.write_token("token", "server", new)
        if self.host.fault("put-500-early"):
            raise Fatal("context deadline exceeded")
        migrate(
            server.store,
            tokens.normalize(users["server"]),
            tokens.normalize((server.folder / "token").read_text().strip()),
        )
        server.token = new
        if self.host.fault("put-500-late"):
            raise Fatal("context deadline exceeded")
        server.bootstrap.save(server.store, new, force=True)
