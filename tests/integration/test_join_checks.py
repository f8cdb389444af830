"""Joining one folder host: each failure names its cause and leaves nothing behind."""

import hashlib
import json

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock, Timeouts
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.join import preflight_checks
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.join.join_node import NodeJoin
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.join_one_node import join_one_node
from lab.standin import pki
from support.examples import module_examples, on_folder_host
from support.frontends import tasks
from support.https_servers import https_server
from support.plan_driver import machine_of

pytestmark = pytest.mark.xdist_group("join-checks")


@pytest.fixture(scope="module")
def cluster(shared_lab):
    return shared_lab.cluster(["config"], ["config"], datastore="sqlite", quick=False)  # With k3s's own scrypt.


@pytest.fixture
def host(cluster):
    host = cluster.bare_host("agent")
    host.install(cluster.build)
    host.write(host.config_file, "node-ip: 127.0.0.1\n")
    yield host
    host.stop()


class Join:
    """The options of the module, and its run without Ansible."""

    def __init__(self, cluster, host, token=None, **changes):
        token = (token or "K10{}::" + cluster.bootstrap_token()).format(cluster.ca_hash)
        unset = dict.fromkeys(["distribution", "version", "binary", "checksum", "install_script_url"])
        given = {"server_url": cluster["s1"].url, "token": token, "role": "agent", "node_name": host.name}
        self.options = {**unset, **given, "wait_ready": True, "allow_unverified_ca": False, **changes}
        self.secret = token.rpartition(":")[2]
        self._host = host

    def run(self):
        return join_one_node(NodeJoin(machine_of(self._host), None, Clock(), Timeouts(30, 0)), self.options)


def refused(host, join):
    before = host.files()
    with pytest.raises(K3sTokenError) as caught:
        join.run()
    assert host.files().keys() - {"/etc/rancher/node/password"} == before.keys()  # That one is k3s's own.
    assert host.systemctl("show", "-p", "ActiveState", host.service) == "ActiveState=inactive\n"
    assert not list(host.path("/etc/systemd/system").glob("*.wants/*"))
    assert join.secret not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"server_url": "https://127.0.0.1:1"}, "Cannot reach https://127.0.0.1:1: Connection refused"),
        ({"server_url": "https://127.0.0.1:6443", "distribution": "rke2"}, "Use port 9345"),
        ({"token": "K10{}::node:mistaken"}, "does not accept"),
        ({"token": "K10{}::abcdef.0123456789abcdef"}, "abcdef is wrong, has expired or was deleted"),
        ({"role": "server"}, "A bootstrap token joins only agents"),
        ({"token": "old-password"}, "no CA hash"),
        ({"node_name": "a1"}, "knows this node's name under another node password"),
    ],
)
def test_failures(cluster, host, changes, cause, monkeypatch):
    monkeypatch.setattr(preflight_checks, "_NEW_TOKEN_LAG", 0)

    assert cause in refused(host, Join(cluster, host, **changes))


@pytest.mark.parametrize("kind", ["another cluster", "balancer that ends TLS", "name not in the certificate"])
def test_a_server_that_is_not_ours_gets_no_credential(cluster, host, kind):
    ours, other = pki.load(cluster["s1"].path(f"{cluster['s1'].server_dir}/tls/server-ca")), pki.issue("other", ca=True)
    served, signer, names, causes = {
        "another cluster": (other, other, ["127.0.0.1"], [cluster.ca_hash, hashlib.sha256(other[0]).hexdigest()]),
        "balancer that ends TLS": (ours, other, ["127.0.0.1"], ["load balancer or proxy ends TLS"]),
        "name not in the certificate": (ours, ours, ["s1"], ["tls-san"]),
    }[kind]
    with https_server(lambda _: (200, served[0]), signer, names) as server:
        message = refused(host, Join(cluster, host, server_url=server.url))

    assert all(cause in message for cause in causes)
    assert [(request.path, request.headers["Authorization"]) for request in server.requests] == [("/cacerts", None)]


def test_a_host_of_another_cluster(cluster, host):
    host.write("/var/lib/rancher/k3s/agent/server-ca.crt", pki.issue("other", ca=True)[0])

    assert "belongs to another cluster" in refused(host, Join(cluster, host))


def test_a_service_that_dies_is_taken_back(cluster, host):
    host.fault("start-dies", line="failed to find memory cgroup")

    assert "failed to find memory cgroup" in refused(host, Join(cluster, host))


@pytest.mark.parametrize(
    ("spoiled", "cause"), [({"checksum": "0" * 64}, "has the checksum"), ({"version": "v1.0.0"}, "cluster runs v1.0.0")]
)
def test_a_wrong_binary_is_not_installed(cluster, host, spoiled, cause):
    host.path("/usr/local/bin/k3s").rename(host.path("/copy"))
    source = {"binary": "/copy", "checksum": hashlib.sha256(host.path("/copy").read_bytes()).hexdigest()}

    assert cause in refused(host, Join(cluster, host, **{**source, **spoiled}))
    assert not host.path("/usr/local/bin/k3s").exists()


def test_text_stays_text_and_a_bare_token_gains_its_hash(cluster, host):
    odd = "a 'b' \"c\" %n $HOME {{ x }} \u2028\n#"
    config = {"kube-proxy-arg": [odd]}

    assert Join(cluster, host, cluster.token, config=config, allow_unverified_ca=True).run().changed

    arguments = cluster.api("GET", f"/api/v1/nodes/{host.name}")[1]["metadata"]["annotations"]["k3s.io/node-args"]
    assert odd in json.loads(arguments)
    assert host.configured_token() == f"K10{cluster.ca_hash}::node:{cluster.token}"


def test_another_installers_agent_rejoins_once_its_node_is_deleted(cluster):
    agent = cluster.add_agent("flag")
    assert not Join(cluster, agent).run().changed
    cluster.api("DELETE", f"/api/v1/nodes/{agent.name}")
    join = Join(cluster, agent)

    assert join.run().changed

    assert cluster.node_is_ready(agent.name)
    assert agent.configured_token() == join.secret


def test_the_modules_example(cluster, host):
    [example] = module_examples("k3s_join")
    steps = [
        {**example, "check_mode": True, "register": "check"},
        {**example, "register": "first"},
        {**example, "register": "again"},
    ]
    steps.append({"ansible.builtin.set_fact": {"result": "{{ [check.changed, first.changed, again.changed] }}"}})
    token = f"K10{cluster.ca_hash}::{cluster.bootstrap_token()}"

    run = tasks(cluster.inventory, host.name, on_folder_host(steps), k3s_url=cluster["s1"].url, vault_join_token=token)

    assert run.succeeded().result == [True, True, False]
    node = cluster.api("GET", "/api/v1/nodes/edge-1")[1]
    assert node["metadata"]["labels"]["topology.kubernetes.io/zone"] == "north"
    assert node["spec"]["taints"] == [{"key": "dedicated", "value": "edge", "effect": "NoSchedule"}]
