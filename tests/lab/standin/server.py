"""`k3s server`: reconcile, rewrite passwd, load it once, start the datastore, save."""

import base64
import contextlib
import os
import sys
import time

from . import api_pod, bolt, client, components, critical, membership, pki, tokens, web, workloads
from .agent import helpers, node_object, node_password, own_key
from .api import AUTH_PROXY, Api
from .bootstrap import AUTHORITIES, Bootstrap, NewerOnDisk, stored_values
from .client import UNKNOWN_AUTHORITY, Access
from .encryption import LoadedKeys
from .kubelet import Kubelet, serve_kubelet_port
from .member import Member
from .process import Fatal, Shutdown, log, notify_ready, say
from .secrets_encrypt import SecretsEncrypt
from .serving import ServingCertificate
from .static_pods import StaticPods
from .stores import SqliteStore, Unavailable, external_store
from .supervisor import Supervisor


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
        self.static_pods = StaticPods(config) if rke2 else None
        if self.static_pods:
            self.static_pods.remove_disabled()
        self.api_port = 6443 if rke2 else int(config.get("https-listen-port", "6443"))
        self.port = 9345 if rke2 else int(config.get("supervisor-port", self.api_port))
        joins = config.get("server") and config.token
        self.embedded = self.member.initialized or (
            not config.get("datastore-endpoint")
            and bool(config.on("cluster-init") or joins or (rke2 and not config.on("disable-etcd")))
        )
        self.critical = critical.values(config)
        self.secrets_encrypt = SecretsEncrypt(self)

    def run(self):
        time.sleep((self.host.fault("start-slow") or {}).get("seconds", 0))
        if fault := self.host.fault("start-dies"):
            raise Fatal(fault["line"])
        etcd_ca = self.folder / "tls/etcd/server-ca.crt"
        first_read = etcd_ca.read_bytes() if etcd_ca.exists() else None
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
        # The client of a server without etcd keeps the CA that it read before the bootstrap data came.
        while self.embedded and not runs_etcd and first_read not in (None, etcd_ca.read_bytes()):
            log("info", "Failed to test etcd connection: x509: certificate signed by unknown authority")
            time.sleep(5)
        if runs_etcd:
            self.member.start()
            self.member.wait_until_voting()
        self._save()
        components.start(self.config, components.APISERVER)
        if self.static_pods and not self.config.on("disable-apiserver"):
            api_pod.start(self)
        self._serve()

    def token_or_file(self):
        saved = self.folder / "token"
        return self.token or (saved.read_text().strip() if saved.exists() else "")

    def write_token(self, name, user, password):
        digest = tokens.hash_ca((self.folder / "tls/server-ca.crt").read_bytes())
        (self.folder / name).write_text(f"K10{digest}::{user}:{password}\n")

    def ask_api_pod(self, method, path, body=None):
        tls = self.folder / "tls"
        context = client.tls((tls / "server-ca.crt").read_bytes(), pki.files(tls / "client-admin"))
        url = f"https://{self.config.get('bind-address') or '127.0.0.1'}:{self.api_port}"
        return client.request(url, context, method, path, body)

    def _reconcile(self):
        config, url = self.config, self.config.get("server")
        route = f"/v1-{self.host.name}/server-bootstrap"
        if not self.embedded:
            self.store = self._open_datastore()
            if self.token_or_file():
                self.bootstrap.take(self._opened(stored_values(self.store)))
        elif self.member.initialized:
            if url and config.token:
                try:
                    self.bootstrap.take(self._access(config.token, "server").get(route))
                    return []
                except Fatal as error:
                    log("warning", f"Unable to reconcile with remote datastore: {error}")
            try:
                self.bootstrap.reconcile(self._opened(self._own_members_values()))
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
            try:
                peer = self._access(config.token, "server")
            except Fatal as error:
                raise Fatal(f"failed to validate token: {error}") from None
            self._compare_config()
            self.bootstrap.take(peer.get(route))
            if config.on("disable-etcd"):
                return peer.get("/db/info")["members"]
        return []

    def _own_members_values(self):
        """RKE2 first asks the etcd that may still be running."""
        with contextlib.suppress(Unavailable, FileNotFoundError):
            if self.static_pods and (store := self.member.store()).has_leader():
                return stored_values(store)
        return bolt.live_values(self.member.folder / "member/snap/db", "/bootstrap/")

    def _opened(self, values):
        return self.bootstrap.opened(values, tokens.normalize(self.token_or_file()))

    def _access(self, token, user):
        own = self.folder / "tls/server-ca.crt"
        return Access(self.config.get("server"), token, user, own_ca=own.read_bytes() if own.exists() else None)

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

    def _compare_config(self):
        try:
            access = self._access(self.config.agent_token or self.config.token, "node")
        except Fatal as error:
            raise Fatal(f"failed to validate server configuration: {error}") from None
        try:
            theirs = access.get(f"/v1-{self.host.name}/config")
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
        self._generate_certificates()
        os.chdir(folder)
        (folder / "cred").mkdir(exist_ok=True)
        if self.critical["EncryptSecrets"]:
            self.secrets_encrypt.generate()
        self.api.keys = LoadedKeys(self.host, folder)
        if not (folder / "cred/ipsec.psk").exists():
            (folder / "cred/ipsec.psk").write_text(os.urandom(48).hex() + "\n")
        self.ipsec_key = (folder / "cred/ipsec.psk").read_text().strip()
        password = config.token or tokens.read_passwd(folder / "cred/passwd").get("server") or os.urandom(16).hex()
        node = config.agent_token or tokens.parse(password)[1] or password
        tokens.ensure_users(folder / "cred/passwd", self.host.name, server=password, node=node)
        self.passwords = tokens.read_passwd(folder / "cred/passwd")

    def _hosts(self):
        config = self.config
        hosts = ["127.0.0.1", "::1", "localhost", config.node_name, config.address, *config.all("tls-san")]
        if config.get("node-ip") and not config.get("bind-address"):  # k3s also answers on the host's own address.
            hosts.append(config.default_address())
        return hosts

    def _generate_certificates(self):
        tls, hosts = self.folder / "tls", self._hosts()
        for stem in AUTHORITIES.values():
            if not all(map(os.path.exists, pki.files(self.folder / stem))):
                name = stem.replace("tls/etcd/", "etcd-").replace("tls/", f"{self.host.name}-")
                pki.save(self.folder / stem, pki.issue(f"{name}@{int(time.time())}", ca=True))
        for stem, name, authority, options in (
            ("serving-kube-apiserver", "kube-apiserver", "server-ca", {"hosts": hosts}),
            ("client-admin", "system:admin", "client-ca", {"groups": ["system:masters"]}),
            ("client-auth-proxy", AUTH_PROXY, "request-header-ca", {}),
            ("etcd/client", "etcd-client", "etcd/server-ca", {}),
            ("etcd/server-client", "etcd-server", "etcd/server-ca", {"hosts": hosts}),
            ("etcd/peer-server-client", "etcd-peer", "etcd/peer-ca", {"hosts": hosts}),
        ):
            issuer = pki.load(tls / authority)
            old = all(map(os.path.exists, pki.files(tls / stem))) and pki.load(tls / stem)[0]
            wanted = pki.normalized(options.get("hosts", ()))
            if old is not False and b"-----END CERTIFICATE-----" not in old:  # k3s takes it for a valid one.
                raise Fatal(f"{tls / stem}.crt: tls: failed to find any PEM data in certificate input")
            if (
                not old
                or pki.ends_soon(old)
                or not (pki.names_its_issuer(old, issuer[0]) and wanted <= pki.hosts_of(old))
            ):
                pki.save(tls / stem, pki.issue(name, issuer, **options))
        for name in ("client-kubelet.crt", "serving-kubelet.crt", *helpers(self.host)):
            own_key(tls / name)  # For the agents that are not let to make their own.
        if not (tls / "service.key").exists():
            (tls / "service.key").write_bytes(pki.new_service_key())
        self.service_keys = (tls / "service.key").read_bytes()
        self.client_ca = pki.certificates((tls / "client-ca.crt").read_bytes())
        self.request_header_ca = pki.certificates((tls / "request-header-ca.crt").read_bytes())

    def _listen(self):
        address, supervisor = self.config.get("bind-address"), Supervisor(self)
        self.serving = ServingCertificate(self, self._hosts(), was_reset=self._was_reset)
        web.serve(address, self.port, supervisor.handle, lambda: self.serving.context)
        # The server's own agent comes before the datastore, and never gets past a certificate of another CA.
        while not pki.is_trusted(pki.certificates(self.serving.pair[0]), pki.certificates(supervisor.ca)):
            cause = f"CA cert validation failed: {UNKNOWN_AUTHORITY}"
            log("error", f"Failed to validate connection to cluster at https://127.0.0.1:{self.port}: {cause}")
            time.sleep(2)
        if self.api_port != self.port and not (self.static_pods or self.config.on("disable-apiserver")):
            context = web.tls(*pki.files(self.folder / "tls/serving-kube-apiserver"))
            web.serve(address, self.api_port, self.api.handle, lambda: context)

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
        self._equip_own_agent()

    def _equip_own_agent(self):
        """It gets these before etcd starts, also with disable-agent."""
        agent, issuer = f"{self.config.data_dir}/agent", pki.load(self.folder / "tls/client-ca")
        for name in ("client-ca.crt", "server-ca.crt"):
            self.host.write(f"{agent}/{name}", (self.folder / "tls" / name).read_bytes())
        for name, user in {"client-kubelet.crt": f"system:node:{self.config.node_name}", **helpers(self.host)}.items():
            [key] = pki.private_keys(own_key(self.host.path(f"{agent}/{name}")))
            groups = ["system:nodes"] if "kubelet" in name else []
            self.host.write(f"{agent}/{name}", pki.certify(key.public_key(), user, issuer, groups=groups))
        [key] = pki.private_keys(own_key(self.host.path(f"{agent}/serving-kubelet.crt")))
        serving = pki.certify(key.public_key(), self.config.node_name, pki.load(self.folder / "tls/server-ca"))
        self.host.write(f"{agent}/serving-kubelet.crt", serving)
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
                self.serving.share()
                if not self.ready:
                    self._come_up()
                elif self._has_node:
                    self.api.renew(f"leases/{config.node_name}")
                if self.embedded and not config.on("disable-apiserver"):
                    self.api.finish_deletions()
                if self.embedded and not config.on("disable-controller-manager"):
                    leads = self.api.elect(config.node_name)
                self._run_workloads()
            except Unavailable:
                # k3s gives up after 10 s, and this after the store's 15. It retries a write that an election dropped.
                if leads and not self.store.has_leader():
                    raise Fatal("leaderelection lost") from None
            time.sleep(dies["seconds"] if dies else 2)
            if dies:
                raise Fatal("leaderelection lost")

    @property
    def _has_node(self):
        return not self.config.on("disable-agent") and "register-node=false" not in self.config.all("kubelet-arg")

    def _run_workloads(self):
        deployments = [] if self.config.on("disable-controller-manager") else self.api.all("deployments")
        if deployments and self.api.elect(self.config.node_name):
            workloads.reconcile(self.api, deployments, self._root_ca)

    def _run_pods(self):
        config, agent = self.config, self.host.path(f"{self.config.data_dir}/agent")
        serve_kubelet_port(config)
        if not config.on("disable-apiserver"):
            context = client.tls(self._root_ca.encode(), pki.files(agent / "client-kubelet"))
            Kubelet(config, [f"{config.get('bind-address') or '127.0.0.1'}:{self.api_port}"], context).start()
        if self.static_pods:
            self.static_pods.run_kube_proxy()
            files = [self.folder / name for name in ("tls/client-ca.crt", "tls/server-ca.crt", "db/etcd/name")]
            for name in ("scheduler", "controller-manager"):
                if not config.on(f"disable-{name}"):
                    self.static_pods.run_idle(f"kube-{name}", f"{config.server_dir}/cred/{name}.kubeconfig", files)

    def _come_up(self):
        config = self.config
        self._root_ca = (self.folder / "tls/server-ca.crt").read_text()
        for namespace in ("kube-system", "default"):
            workloads.publish_root_ca(self.api, namespace, self._root_ca)
        if not config.on("disable-apiserver"):
            self.api.publish_trust()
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
            self._run_pods()
        if self._has_node:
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
        encryption = self.secrets_encrypt.at_start() if roles else {}
        if not self.member.process:
            return node_object(self.config, roles, encryption)
        prefix, address = f"etcd.{self.host.name}.cattle.io", membership.address_of(self.member.peer_url)
        annotations = {f"{prefix}/node-name": self.member.name, f"{prefix}/node-address": address}
        return node_object(self.config, ["etcd", *roles], {**annotations, **encryption})
