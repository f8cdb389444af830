"""Set-ups that are rare, and right."""

import shutil

from lab import layouts
from support.cluster_checks import assert_on_token, server_token, state_of
from support.frontends import playbook
from support.joining import folder_host, inventory_of
from support.marks import LONG

pytestmark = LONG
LOG = {"log": "/var/log/k3s.log"}


def test_rke2_on_aws_is_known_by_its_certificate(lab):
    config = {"cloud-provider-name": "aws", "node-name": ""}
    cluster = lab.cluster([{"layout": "config", "config": config}], distribution="rke2")
    nodes = set(cluster.nodes())

    playbook("rotate", cluster.inventory).succeeded()

    assert_on_token(cluster, server_token(cluster["s1"]), cluster.token)
    assert set(cluster.nodes()) == nodes


def test_a_rotation_quotes_the_log_file_and_does_not_trust_the_unit(lab):
    cluster = lab.cluster([{"layout": "config", "config": LOG}], datastore="sqlite")
    server = cluster["s1"]
    server.fault("start-dies", line="no room for the database")

    playbook("rotate", cluster.inventory, k3stoken_timeout=15).failed("no room for the database")

    server.clear_faults()
    server.fault("start-slow", seconds=3)
    server.restart()
    playbook("rotate", cluster.inventory).succeeded()
    assert_on_token(cluster, server_token(server), cluster.token)


def test_a_join_quotes_the_log_file(lab):
    cluster = lab.cluster(["config"], datastore="sqlite")
    agent = folder_host(cluster, "agent", LOG)
    agent.fault("start-dies", line="failed to find memory cgroup")

    playbook("join", inventory_of(cluster), k3stoken_timeout=15).failed("failed to find memory cgroup")

    assert not agent.pid()


def test_a_failed_join_leaves_rke2s_own_units_in_etc(lab):
    cluster = lab.cluster(["config"], distribution="rke2")
    agent = folder_host(cluster, "agent")
    shutil.rmtree(agent.path("/usr/local/lib/systemd"))
    for role in ("server", "agent"):  # Its installer puts them there for any prefix but /usr/local.
        layouts.write_unit(agent, role, folder="/etc")
    units = agent.files()
    agent.fault("start-dies", line="failed to find memory cgroup")

    playbook("join", inventory_of(cluster)).failed("failed to find memory cgroup")

    assert {path: agent.files().get(path) for path in units} == units
    agent.clear_faults()
    playbook("join", inventory_of(cluster)).succeeded()
    assert cluster.node_is_ready(agent.name)


def test_users_of_a_shared_kubeconfig_learn_why_kubectl_now_warns(lab):
    cluster = lab.cluster([{"layout": "config", "config": {"write-kubeconfig-mode": "644"}}], datastore="sqlite")
    file = cluster["s1"].config_file
    cluster["s1"].path(file).chmod(0o644)

    run = playbook("rotate", cluster.inventory).succeeded()

    assert cluster["s1"].path(file).stat().st_mode & 0o777 == 0o600
    lines = run.output.replace("kubectl k3stoken", "").splitlines()
    assert [line for line in lines if "kubectl" in line and file in line], run.output


def test_servers_whose_encryption_hashes_differ_do_not_rotate(lab):
    cluster = lab.cluster([{"layout": "config", "config": {"secrets-encryption": True}}], datastore="sqlite")
    cluster["s1"].fault("encrypting", hasherror="hash does not match between s1 and s2")
    before = state_of(cluster)

    playbook("rotate", cluster.inventory).failed("secrets encryption")

    assert state_of(cluster) == before
