"""A join that is killed or cannot be undone, and one that meets a rotation. `make matrix` runs every kill."""

import os

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock, Timeouts
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.join import remove_failed_server
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.join.join_node import NodeJoin
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.join_one_node import join_one_node
from lab.host import wait_for
from support.cluster_checks import assert_on_token, server_token
from support.frontends import Run, playbook
from support.joining import folder_host, inventory_of
from support.marks import LONG
from support.plan_driver import Driver, machine_of
from support.processes import commands

CHECKPOINT = "/var/lib/rancher/k3stoken/join.json"
BAD_FLAG = {"kubelet-arg": ["no-such-flag=1"]}
# RKE2's etcd needs the kubelet, so with that flag it would never vote.
BAD_SETTINGS = {"k3s": BAD_FLAG, "rke2": {"kubelet-arg": ["register-node=false"]}}
MOMENTS = {
    "locked": lambda cluster: is_locked(cluster["s1"]),
    "snapshot taken": lambda cluster: any(cluster["s1"].path(cluster["s1"].server_dir).glob("db/snapshots/*")),
    "first file written": lambda cluster: cluster["s2"].path(CHECKPOINT).exists(),
    "server started": lambda cluster: cluster["s2"].pid(),
    "member added": lambda cluster: cluster["s2"].path(f"{cluster['s2'].server_dir}/db/etcd/member").exists(),
    "member votes": lambda cluster: [member.get("isLearner") for member in cluster["s1"].members()] == [None, None],
    "being undone": lambda cluster: any(cluster["s2"].path("/etc/rancher").glob("*/*/*leaving*")),
    "tokens minted": lambda cluster: cluster.bootstrap_tokens(),
    "agent started": lambda cluster: cluster["a1"].pid(),
    "agent ready": lambda cluster: cluster.node_is_ready("a1"),
}
MATRIX = [
    *((moment, "good") for moment in MOMENTS if moment != "being undone"),
    *((moment, "bad") for moment in ("server started", "member added", "member votes", "being undone")),
]
MATRIX = [(distribution, *case) for distribution in BAD_SETTINGS for case in MATRIX]
SAMPLE = [("k3s", "being undone", "bad"), ("k3s", "first file written", "good"), ("rke2", "member votes", "bad")]


def is_locked(server):
    return server.path(f"{server.server_dir}/k3stoken/lock.json").exists()


def assert_is_alone(cluster):
    assert [member["name"][:3] for member in cluster["s1"].members()] == ["s1-"]
    assert "s2" not in cluster.nodes()
    assert not cluster["s2"].pid()
    assert not commands(cluster["s2"])
    assert cluster["s2"].files().keys() <= {"/etc/rancher/node/password"}
    assert not cluster["s2"].path(CHECKPOINT).exists()


@pytest.mark.parametrize(
    ("distribution", "moment", "flags"), MATRIX if os.environ.get("K3STOKEN_FULL_MATRIX") else SAMPLE
)
def test_one_rerun_finishes_or_undoes_a_join(lab, distribution, moment, flags):
    cluster = lab.cluster(["config"], distribution=distribution)
    folder_host(cluster, "server", BAD_SETTINGS[distribution] if flags == "bad" else {})
    timeout = {"k3stoken_timeout": 25} if (distribution, flags) == ("rke2", "bad") else {}
    folder_host(cluster, "agent")
    inventory = inventory_of(cluster)
    first = Run("k3stoken.fleet.join", inventory, variables=timeout)
    wait_for(lambda: MOMENTS[moment](cluster) or first.process.poll() is not None, first.so_far)
    first.kill()

    rerun = playbook("join", inventory, **timeout)

    if flags == "bad":
        rerun.failed("taken out again")
        assert_is_alone(cluster)
    else:
        rerun.succeeded()
        assert len(cluster["s1"].members()) == 2
        cluster.wait_alive(*cluster.hosts)
    assert not cluster.bootstrap_tokens()
    assert not is_locked(cluster["s1"])


@LONG
def test_a_server_that_cannot_be_taken_out_runs_on_until_a_rerun_can(lab, monkeypatch):
    monkeypatch.setattr(remove_failed_server, "_SHORTEST_TIMEOUT", 0)
    cluster = lab.cluster(["config"])
    host = folder_host(cluster, "server", BAD_FLAG)
    options = {
        **dict.fromkeys(["distribution", "version", "binary", "checksum", "install_script_url", "allow_unverified_ca"]),
        "server_url": cluster["s1"].url,
        "token": f"K10{cluster.ca_hash}::server:{cluster.token}",
        "role": "server",
        "node_name": host.name,
        "config": host.joining["k3stoken_config"],
        "wait_ready": True,
    }

    def lose_the_first_server(_, argv):
        if argv[1] == "restart" and host.path(f"{host.server_dir}/db/etcd/member").exists():
            cluster["s1"].stop()

    with pytest.raises(K3sTokenError, match=r"left running.*Do not stop it.*k3s server --cluster-reset"):
        join_one_node(NodeJoin(machine_of(host, lose_the_first_server), None, Clock(), Timeouts(20, 0)), options)
    assert host.pid()
    assert any(cluster["s1"].path(cluster["s1"].server_dir).glob("db/snapshots/k3stoken-*"))

    cluster["s1"].start()
    playbook("join", inventory_of(cluster)).failed("no-such-flag", "taken out again")
    assert_is_alone(cluster)


def test_a_join_and_a_rotation_that_start_together_do_not_both_run(lab):
    cluster = lab.cluster(["config"], datastore="sqlite")
    agent = folder_host(cluster, "agent")
    inventory = inventory_of(cluster)
    # Whichever gets the lock keeps it until the other has been refused.
    started = [Run(f"k3stoken.fleet.{job}", inventory, variables={"k3stoken_settle": 12}) for job in ("join", "rotate")]

    join, rotation = (run.wait() for run in started)

    assert (join.status == 0) != (rotation.status == 0)
    (join if join.status else rotation).failed("holds the cluster lock")
    assert (bool(agent.pid()), server_token(cluster["s1"]) == cluster.token) == (not join.status, not join.status)


def test_a_rotation_that_was_planned_before_a_server_joined_is_refused(lab):
    cluster = lab.cluster(["config"])
    rotation = Driver(cluster)
    cluster.add_server("config")

    with pytest.raises(K3sTokenError, match="Another run changed the cluster"):
        rotation.run()

    assert_on_token(cluster, cluster.token, "any other")
