"""Practice clusters, on any kind of host."""

import base64
import contextlib
import datetime
import json
import os
import subprocess
import time
from pathlib import Path

from . import layouts
from .folder_hosts import ETCD, FolderHosts
from .postgres import start_postgres
from .real import DISTRIBUTION, REAL_BINARY, LoopbackEtcd
from .standin import client, pki
from .standin.stores import EtcdStore, SqliteStore

SECRETS = "/api/v1/namespaces/kube-system/secrets"


class Lab:
    def __init__(self, directory, kind=FolderHosts, quick=False):
        """`quick` is the default for its clusters. See the stand-in's `Build`."""
        self.quick = quick
        self.directory = Path(directory)
        self.hosts = kind(self.directory)
        self._processes = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self.hosts.close()
        finally:
            for process in self._processes:
                process.kill()
                process.wait()

    def cluster(self, servers, agents=(), **options):
        """Each server and agent is the name of a layout, or the options of `add_server` or `add_agent`."""
        cluster = Cluster(self, **options)
        for server in servers:
            cluster.add_server(**as_options(server))
        for server in cluster.servers:
            server.wait_serving()
        started = [cluster.add_agent(**as_options(agent), wait=False) for agent in agents]
        for agent in started:
            agent.wait_ready()
        return cluster

    def inventory(self, hosts, **host_variables):
        groups = {
            role: {
                "hosts": {h.name: {**h.variables(), **host_variables.get(h.name, {})} for h in hosts if h.role == role}
            }
            for role in ("server", "agent")
        }
        path = self.directory / f"inventory-{os.urandom(4).hex()}.json"
        path.write_text(json.dumps(groups))
        return path

    def external_datastore(self):
        clients, peers = (f"http://127.0.0.1:{self.hosts.port()}" for _ in range(2))
        command = [ETCD, f"--data-dir={self.directory}/external-{clients[-5:]}", f"--initial-cluster=default={peers}"]
        command += [f"--listen-client-urls={clients}", f"--advertise-client-urls={clients}"]
        command += [f"--listen-peer-urls={peers}", f"--initial-advertise-peer-urls={peers}"]
        self._processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        return clients


def as_options(node):
    return {"layout": node} if isinstance(node, str) else node


def with_config(settings, config):
    """As in k3s's own files, `key+` appends."""
    for key, value in (config or {}).items():
        settings[key.rstrip("+")] = [*settings.get(key[:-1], ()), *value] if key.endswith("+") else value
    return settings


class Cluster:
    def __init__(
        self,
        lab,
        datastore="etcd",
        token="old-password",
        agent_token=None,
        distribution=DISTRIBUTION,
        prefix="",
        custom_ca=False,
        **build,
    ):
        self.lab = lab
        self.datastore = datastore
        self.token = token
        self.agent_token = agent_token
        self.build = {"name": distribution, "quick": lab.quick, **build}
        self.servers, self.agents = [], []
        self._prefix = prefix
        self._custom_ca = custom_ca
        self._endpoint = lab.external_datastore() if datastore == "external" else None
        if datastore == "postgres":
            self.database = lab.hosts.new(f"{prefix}database")
            self._endpoint = start_postgres(self.database)

    @property
    def _founding(self):
        return {"cluster-init": True} if self.build["name"] == "k3s" else {}  # RKE2 has no such flag.

    @property
    def hosts(self):
        return self.servers + self.agents

    def __getitem__(self, name):
        return next(host for host in self.hosts if host.name == name)

    @property
    def inventory(self):
        return self.lab.inventory(self.hosts)

    @property
    def ca_hash(self):
        return self.servers[0].read(f"{self.servers[0].server_dir}/token")[3:67]

    @property
    def kubeconfig(self):
        server = self.servers[0]
        return server.path(f"/etc/rancher/{server.program}/{server.program}.yaml")

    def bare_host(self, role, **options):
        """A host that is in the inventory, and has nothing installed."""
        group = self.servers if role == "server" else self.agents
        host = self.lab.hosts.new(f"{self._prefix}{role[0]}{len(group) + 1}", **options)
        host.role, host.program = role, self.build["name"]
        host.service = f"rke2-{role}" if host.program == "rke2" else {"server": "k3s", "agent": "k3s-agent"}[role]
        group.append(host)
        return host

    def add_server(self, layout, config=None, flags=(), files=None, wait=True, **options):
        """`files` maps a path to its content and mode."""
        host, first = self.bare_host("server", **options), self.servers[0]
        host.install(self.build)
        settings = with_config(host.network_settings(), config)
        if "https-listen-port" in settings:
            host.port = host.api_port = settings["https-listen-port"]
        for path, (content, mode) in (files or {}).items():
            host.write(path, content, mode)
        if self.agent_token:
            settings["agent-token"] = self.agent_token
        if self._endpoint:
            settings["datastore-endpoint"] = self._endpoint
        if (self.datastore, host.program) == ("sqlite", "rke2"):
            settings["disable-etcd"] = True
        joining = {} if self.datastore != "etcd" else self._founding if host is first else {"server": first.url}
        if host is first and self._custom_ca:
            seed_ca_chain(host)
        token = self.token if host is first or layout == "flag" else f"K10{self.ca_hash}::server:{self.token}"
        layouts.lay_out(host, "config" if layout == "none" else layout, token, {**settings, **joining}, flags)
        host.start(wait)
        if layout == "none":  # It joined with a token that it was given only once.
            layouts.lay_out(host, layout, token, settings, flags)
        return host

    def add_agent(self, layout, token=None, config=None, wait=True, **options):
        host = self.bare_host("agent", **options)
        host.install(self.build)
        if layout == "bootstrap":
            token = self.bootstrap_token()
        user, password = ("node", self.agent_token) if self.agent_token else ("server", self.token)
        token = token or (password if layout == "flag" else f"K10{self.ca_hash}::{user}:{password}")
        settings = with_config({**host.network_settings(), "server": self.servers[0].url}, config)
        layouts.lay_out(host, layout, token, settings)
        host.start(wait)
        return host

    def bootstrap_token(self, **data):
        token_id, secret = os.urandom(3).hex(), os.urandom(8).hex()
        data = {"token-id": token_id, "token-secret": secret, "usage-bootstrap-authentication": "true", **data}
        body = {"type": "bootstrap.kubernetes.io/token", "metadata": {"name": f"bootstrap-token-{token_id}"}}
        assert self.api("POST", SECRETS, {**body, "stringData": data})[0] == 201
        return f"{token_id}.{secret}"

    def bootstrap_tokens(self):
        """The decoded data of each, by id."""
        items = self.api("GET", f"{SECRETS}?fieldSelector=type%3Dbootstrap.kubernetes.io%2Ftoken")[1]["items"]
        return {
            item["metadata"]["name"][-6:]: {
                key: base64.b64decode(value).decode() for key, value in item["data"].items()
            }
            for item in items
        }

    def delete_bootstrap_tokens(self):
        for token_id in self.bootstrap_tokens():
            assert self.api("DELETE", f"{SECRETS}/bootstrap-token-{token_id}")[0] == 200

    def restart_all(self):
        for host in self.hosts:
            host.restart()

    def admin_context(self, server):
        tls = server.path(f"{server.server_dir}/tls")
        return client.tls((tls / "server-ca.crt").read_bytes(), pki.files(tls / "client-admin"))

    def api(self, method, path, body=None, headers=None, server=None, timeout=30):
        server = server or next(s for s in self.servers if "disable-apiserver" not in s.read(s.config_file))
        url = f"https://{server.address}:{server.api_port}"
        status, reply = client.request(url, self.admin_context(server), method, path, body, headers, timeout)
        return status, json.loads(reply) if reply.startswith(b"{") else reply.decode()

    def api_answers(self, server=None):
        with contextlib.suppress(*client.NETWORK_ERRORS):
            return self.api("GET", "/api/v1/nodes", server=server, timeout=3)[0] == 200
        return False

    def nodes(self):
        return {node["metadata"]["name"]: node for node in self.api("GET", "/api/v1/nodes")[1]["items"]}

    def lease_renewed(self, name):
        """When. A Node stays Ready for a minute after it dies, so only this shows that it lives."""
        status, lease = self.api("GET", f"/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases/{name}")
        return datetime.datetime.fromisoformat(lease["spec"]["renewTime"]).timestamp() if status == 200 else 0

    def wait_alive(self, *hosts):
        since = time.time()
        for host in hosts:
            host.wait_for(
                lambda name=host.name: self.lease_renewed(name) > since and self.node_is_ready(name), "is not alive"
            )

    def node_is_ready(self, name):
        status, node = self.api("GET", f"/api/v1/nodes/{name}")
        return status == 200 and any(
            (c["type"], c["status"]) == ("Ready", "True") for c in node["status"].get("conditions", ())
        )

    def store(self, server=None):
        server = server or self.servers[0]
        if self.datastore != "etcd":
            return (
                EtcdStore([self._endpoint])
                if self._endpoint
                else SqliteStore(server.path(f"{server.server_dir}/db/state.db"))
            )
        if REAL_BINARY:
            return LoopbackEtcd(server)
        tls = server.path(f"{server.server_dir}/tls/etcd")
        url = server.read(f"{server.server_dir}/db/etcd/config").split("advertise-client-urls: ")[1].split()[0]
        return EtcdStore([url], client.tls((tls / "server-ca.crt").read_bytes(), pki.files(tls / "client")))

    def datastore_keys(self, server=None):
        return [key.rpartition("/")[2] for key, _, _ in self.store(server).list("/bootstrap/")]


def seed_ca_chain(host):
    """A root, an intermediate, and the cluster's CAs under that, as k3s's guide to custom CAs has it."""
    intermediate = pki.issue("intermediate", pki.issue("root", ca=True), ca=True)
    for name in ("server-ca", "client-ca"):
        pki.save(host.path(f"{host.server_dir}/tls/{name}"), pki.issue(name, intermediate, ca=True))
