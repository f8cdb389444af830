"""`k3s server`: reconcile, rewrite passwd, load it once, start the datastore, save."""

import base64
import json
import os
import sys
import time

from . import bolt, components, critical, membership, pki, tokens
from .agent import node_object, node_password
from .api import Api
from .bootstrap import AUTHORITIES, Bootstrap, NewerOnDisk, stored_values
from .client import Access
from .member import Member
from .process import Fatal, Shutdown, log, notify_ready, say
from .stores import SqliteStore, Unavailable, external_store
from .supervisor import Supervisor
from .web import serve


class Server:
    def __init__(self, config):
        self.config = config
        self.host = config.host
        self.folder = self.host.path(config.server_dir)
        self.bootstrap = Bootstrap(config)
        self.member = Member(config)
        self.token = config.token
        self.store = None
        self.api = Api(self)
        self.ready = False
        self._was_reset = self.member.reset_flag.exists()
        rke2 = self.host.name == "rke2"
        self.api_port = 6443 if rke2 else int(config.get("https-listen-port", "6443"))
        self.port = 9345 if rke2 else int(config.get("supervisor-port", self.api_port))
        joins = config.get("server") and config.token
        self.embedded = self.member.initialized or (
            not config.get("datastore-endpoint")
            and bool(config.on("cluster-init") or joins or (rke2 and not config.on("disable-etcd")))
        )
        self.critical = critical.values(config)

    def run(self):
        time.sleep((self.host.fault("start-slow") or {}).get("seconds", 0))
        if fault := self.host.fault("start-dies"):
            raise Fatal(fault["line"])
        try:
            peers = self._reconcile()
        except NewerOnDisk as error:
            raise Fatal(str(error)) from None
        except Fatal as error:
            raise Fatal(f"preparing server: failed to bootstrap cluster data: {error}") from None
        self._generate()
        runs_etcd = self.embedded and not self.config.on("disable-etcd")
        if runs_etcd:
            self.member.prepare()
            self.store = self.member.store()
        elif self.embedded:
            self.store = self.member.store([url for peer in peers for url in peer.get("clientURLs", ())[:1]])
        self._listen()
        self._write_credentials()
        if runs_etcd:
            self.member.start()
            self.member.wait_until_voting()
        self._save()
        components.start(self.config, components.APISERVER)
        self._serve()

    def token_or_file(self):
        saved = self.folder / "token"
        return self.token or (saved.read_text().strip() if saved.exists() else "")

    def write_token(self, name, user, password):
        digest = tokens.hash_ca((self.folder / "tls/server-ca.crt").read_bytes())
        (self.folder / name).write_text(f"K10{digest}::{user}:{password}\n")

    def _reconcile(self):
        config, url = self.config, self.config.get("server")
        route = f"/v1-{self.host.name}/server-bootstrap"
        if not self.embedded:
            self.store = self._open_datastore()
            if self.token_or_file():
                self.bootstrap.load(stored_values(self.store), tokens.normalize(self.token_or_file()))
        elif self.member.initialized:
            if url and config.token:
                try:
                    self.bootstrap.reconcile(Access(url, config.token, "server").get(route))
                    return []
                except Fatal as error:
                    log("warning", f"Unable to reconcile with remote datastore: {error}")
            try:
                values = bolt.live_values(self.member.folder / "member/snap/db", "/bootstrap/")
                self.bootstrap.load(values, tokens.normalize(self.token_or_file()))
            except Fatal as error:
                where = (
                    "Failed to reconcile with temporary etcd"
                    if self.host.old
                    else "failed to reconcile with local datastore"
                )
                raise Fatal(f"{where}: {error}") from None
        elif url:
            if not config.token:
                raise Fatal("token is required to join a cluster")
            self._compare_config(url)
            peer = Access(url, config.token, "server")
            self.bootstrap.reconcile(peer.get(route))
            if config.on("disable-etcd"):
                return peer.get("/db/info")["members"]
        return []

    def _open_datastore(self):
        endpoint = self.config.get("datastore-endpoint")
        if not endpoint:
            return SqliteStore(self.folder / "db/state.db")
        for path in (self.config.get(f"datastore-{kind}file") for kind in ("ca", "cert", "key")):
            if path and not self.host.path(path).exists():
                raise Fatal(f"open {path}: no such file or directory")
        try:
            return external_store(endpoint)
        except Unavailable as error:
            raise Fatal(f"creating storage endpoint: {error}") from None

    def _compare_config(self, url):
        try:
            theirs = Access(url, self.config.agent_token or self.config.token, "node").get(
                f"/v1-{self.host.name}/config"
            )
        except Fatal as error:
            if self.host.old:
                raise Fatal(f"failed to validate server configuration: {error}") from None
            log("warning", f"Skipping cluster configuration validation: {error}")
            return
        mismatched = [critical.FLAGS[field] for field, value in self.critical.items() if theirs[field] != value]
        for flag in mismatched:
            log("warning", f"critical configuration mismatched: {flag}")
        if mismatched:
            raise Fatal(
                "failed to validate server configuration: critical configuration value mismatch between servers"
            )

    def _generate(self):
        config, folder = self.config, self.folder
        for name, stem in AUTHORITIES.items():
            if not (folder / f"{stem}.crt").exists():
                pki.save(folder / stem, pki.issue(f"{self.host.name}-{name}@{int(time.time())}", ca=True))
        hosts = ["127.0.0.1", "::1", "localhost", config.node_name, config.address, *config.all("tls-san")]
        if config.get("node-ip") and not config.get("bind-address"):  # k3s also answers on the host's own address.
            hosts.append(config.default_address())
        for stem, authority, options in (
            ("tls/serving", "ServerCA", {"hosts": hosts}),
            ("tls/client-admin", "ClientCA", {"groups": ["system:masters"]}),
            ("tls/etcd/client", "ETCDServerCA", {}),
            ("tls/etcd/server-client", "ETCDServerCA", {"hosts": hosts}),
            ("tls/etcd/peer-server-client", "ETCDPeerCA", {"hosts": hosts}),
        ):
            name = "system:admin" if "admin" in stem else self.host.name
            pki.save(folder / stem, pki.issue(name, pki.load(folder / AUTHORITIES[authority]), **options))
        (folder / "tls/dynamic-cert-regenerate").unlink(missing_ok=True)
        (folder / "cred").mkdir(exist_ok=True)
        if self.critical["EncryptSecrets"] and not (folder / "cred/encryption-config.json").exists():
            (folder / "cred/encryption-config.json").write_text(json.dumps({"key": os.urandom(16).hex()}))
        password = config.token or tokens.read_passwd(folder / "cred/passwd").get("server") or os.urandom(16).hex()
        node = config.agent_token or tokens.parse(password)[1] or password
        tokens.ensure_users(folder / "cred/passwd", self.host.name, server=password, node=node)
        self.passwords = tokens.read_passwd(folder / "cred/passwd")

    def _listen(self):
        address = self.config.get("bind-address")
        serve(self, address, self.port, Supervisor(self).handle)
        if self.api_port != self.port and not self.config.on("disable-apiserver"):
            serve(self, address, self.api_port, self.api.handle)

    def _write_credentials(self):
        self.write_token("token", "server", self.passwords["server"])
        for link in ("node-token", "agent-token"):
            (self.folder / link).unlink(missing_ok=True)
            if link == "agent-token" and self.config.agent_token:
                self.write_token(link, "node", self.passwords["node"])
            else:
                (self.folder / link).symlink_to("token")
        ca, certificate, key = (
            base64.b64encode((self.folder / "tls" / name).read_bytes()).decode()
            for name in ("server-ca.crt", "client-admin.crt", "client-admin.key")
        )
        kubeconfig = f"/etc/rancher/{self.host.name}/{self.host.name}.yaml"
        self.host.write(
            kubeconfig,
            f"apiVersion: v1\nclusters:\n- cluster:\n    certificate-authority-data: {ca}\n"
            f"    server: https://{self.config.get('bind-address', '127.0.0.1')}:{self.api_port}\n  name: default\n"
            "contexts:\n- context:\n    cluster: default\n    user: default\n  name: default\n"
            "current-context: default\nkind: Config\npreferences: {}\nusers:\n- name: default\n  user:\n"
            f"    client-certificate-data: {certificate}\n    client-key-data: {key}\n",
        )
        self.host.path(kubeconfig).chmod(int(self.config.get("write-kubeconfig-mode", "600"), 8))
        # A server's own agent gets these before etcd starts, also with disable-agent.
        agent, name = self.host.path(f"{self.config.data_dir}/agent"), f"system:node:{self.config.node_name}"
        pki.save(
            agent / "client-kubelet", pki.issue(name, pki.load(self.folder / "tls/client-ca"), groups=["system:nodes"])
        )
        (agent / "server-ca.crt").write_bytes((self.folder / "tls/server-ca.crt").read_bytes())
        node_password(self.host)

    def _save(self):
        while not (self.embedded and self.config.on("disable-etcd")):
            self.member.check()
            try:
                self.bootstrap.save(self.store, self.token_or_file())
                return
            except Unavailable:
                log("info", "Waiting for etcd server to become available")
            except Fatal as error:
                time.sleep(0.5)  # It serves for a moment first.
                if self.host.old:
                    say(f"panic: {error}")
                    sys.exit(2)
                raise Shutdown(f"failed to save bootstrap data: {error}") from None

    def _serve(self):
        config = self.config
        dies, leads = self.host.fault("ready-then-dies"), False
        if late := self.host.fault("ready-late"):
            notify_ready()
            time.sleep(late["seconds"])
        while True:
            self.member.check()
            try:
                if not config.on("disable-apiserver"):
                    self.api.renew(f"masterleases/{config.address}:{self.api_port}")
                if not self.ready:
                    self._come_up()
                elif not config.on("disable-agent"):
                    self.api.renew(f"leases/{config.node_name}")
                if self.embedded and not config.on("disable-apiserver"):
                    self.api.finish_deletions()
                if self.embedded and not config.on("disable-controller-manager"):
                    leads = self.api.elect(config.node_name)
            except Unavailable:
                # k3s gives up after 10 s, and this after the store's 15. It retries a write that an election dropped.
                if leads and not self.store.has_leader():
                    raise Fatal("leaderelection lost") from None
            time.sleep(dies["seconds"] if dies else 2)
            if dies:
                raise Fatal("leaderelection lost")

    def _come_up(self):
        config = self.config
        root_ca = {"ca.crt": (self.folder / "tls/server-ca.crt").read_text()}
        self.api.write("configmaps/kube-system", {"metadata": {"name": "kube-root-ca.crt"}, "data": root_ca})
        if self._was_reset:
            self.api.forget_node_password(config.node_name)
        if not config.on("disable-agent"):  # A server checks its own password on its disk, so a mismatch stops nothing.
            self.api.ensure_node_password(config.node_name, node_password(self.host))
        try:
            components.start(config, components.KUBELET, components.CONTROLLER_MANAGER, components.SCHEDULER)
        except Shutdown:  # k3s says that it is ready at the moment at which these start.
            self._announce()
            raise
        if not config.on("disable-agent"):
            self.api.register(self._node())
            self.member.reset_flag.unlink(missing_ok=True)
            self.api.renew(f"leases/{config.node_name}")
        self.ready = True
        self._announce()

    def _announce(self):
        log("info", f"{self.host.name} is up and running")
        notify_ready()

    def _node(self):
        roles = [] if self.config.on("disable-apiserver") else ["control-plane", "master"]
        if not self.member.process:
            return node_object(self.config, roles)
        prefix, address = f"etcd.{self.host.name}.cattle.io", membership.address_of(self.member.peer_url)
        annotations = {f"{prefix}/node-name": self.member.name, f"{prefix}/node-address": address}
        return node_object(self.config, ["etcd", *roles], annotations)
