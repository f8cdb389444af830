"""Certificates are renewed in time, and after they have expired."""

import json

import pytest
from lab.real import DISTRIBUTION, HAS_PODS
from lab.standin import pki
from support.availability import reading
from support.certificates import (
    assert_renewed,
    data_dir,
    set_days_left,
    set_days_left_in_secret,
    unrenewed_state,
)
from support.frontends import plugin
from support.marks import only_on
from support.system_runs import run
from support.workload import Workload

pytestmark = [pytest.mark.skipif(not HAS_PODS, reason="pods need IMAGES"), pytest.mark.xdist_group("certificates")]


@pytest.fixture(scope="module")
def fleet(new_lab, tmp_path_factory):
    """The agent a2 is as `join` leaves one: its bootstrap token is gone."""
    with new_lab(tmp_path_factory.mktemp("lab")) as lab:
        cluster = lab.cluster(["config"] * 3, ["config", "bootstrap"], quick=False)
        cluster.delete_bootstrap_tokens()
        yield cluster, Workload(cluster)


def renew(cluster, **variables):
    return run("rotate", cluster.inventory, k3stoken_rotate="certificates", **variables).succeeded()


def test_certificates_with_150_days_left_are_renewed_with_the_api_up(fleet):
    cluster, workload = fleet
    set_days_left(cluster, 150)
    set_days_left_in_secret(cluster, 150)
    own = data_dir(cluster["s1"]) / "server/tls/own-ca.crt"
    own.write_bytes(content := pki.issue("the user's own")[0])
    before = unrenewed_state(cluster), workload.processes()

    # While RKE2 replaces a server's etcd and API server, that server's port is open and does not answer.
    with reading(cluster, **({"also_ask_next_after": 1} if DISTRIBUTION == "rke2" else {})) as reads:
        done = renew(cluster)

    print(f"failed reads: {reads.count(False)} of {len(reads)}")
    assert reads.count(False) == 0 < len(reads)
    assert_renewed(cluster)
    assert (unrenewed_state(cluster), workload.processes()) == before
    assert own.read_bytes() == content
    assert "Copies of the admin kubeconfig keep their old certificate" in done.output

    pids = [host.pid() for host in cluster.hosts]
    assert set(renew(cluster, k3stoken_expiring_within="160d").changed.values()) == {0}
    assert [host.pid() for host in cluster.hosts] == pids

    cluster.restart_all()
    assert_renewed(cluster)


@only_on("k3s")
def test_f1_sync_brings_back_an_expired_agent_with_its_node_and_its_pods(fleet):
    cluster, workload = fleet
    agent, before = cluster["a2"], (unrenewed_state(cluster), workload.processes())
    set_days_left(cluster, -2, [agent])
    agent.restart(wait=False)
    agent.wait_for_log("not authorized")
    findings = json.loads(plugin("audit", "-o", "json", "-i", cluster.inventory).stdout)["findings"]
    assert [each["host"] for each in findings if each["id"] == "certificate-expired"] == ["a2"]

    run("sync", cluster.inventory).succeeded()

    assert_renewed(cluster, [agent])
    assert (unrenewed_state(cluster), workload.processes()) == before


@only_on("k3s")
def test_one_command_brings_back_a_cluster_whose_certificates_have_all_expired(fleet):
    cluster, workload = fleet
    before = unrenewed_state(cluster)
    for host in cluster.hosts:
        host.stop()
    set_days_left(cluster, -2)
    for agent in cluster.agents:
        agent.start(wait=False)

    renew(cluster)

    assert_renewed(cluster)
    assert unrenewed_state(cluster) == before
    assert len(workload.processes()) == 3


@only_on("k3s")
def test_a_running_sqlite_server_whose_certificates_have_expired(lab):
    cluster = lab.cluster(["config"], ["bootstrap"], datastore="sqlite")
    cluster.delete_bootstrap_tokens()
    before = unrenewed_state(cluster)
    set_days_left(cluster, -2)
    run("rotate", cluster.inventory).failed("expired on 20", "-e k3stoken_rotate=certificates")

    renew(cluster)

    assert_renewed(cluster)
    assert unrenewed_state(cluster) == before
