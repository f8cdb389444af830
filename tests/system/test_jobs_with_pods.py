"""Every job in turn, on three servers and an agent that run a workload."""

import json

import pytest
from lab.real import HAS_PODS
from support.availability import reading
from support.background_loop import repeating
from support.cluster_checks import assert_on_token, server_token
from support.frontends import plugin
from support.joining import inventory_of, membership, system_host, voters
from support.marks import EACH_DISTRIBUTION, VARIANT
from support.processes import components, control_plane
from support.restoring import assert_whole, marks, snapshot_between_marks
from support.revoking import StolenCertificates, some_api_answers
from support.system_runs import SHORT_TIMEOUT, run
from support.workload import Workload
from support.writing_client import no_write_lost_once_data_has_moved

WORKERS = "workers-s3cret-9be0"
pytestmark = pytest.mark.skipif(not HAS_PODS, reason="pods need IMAGES")
CLUSTERS = [pytest.param(each, marks=pytest.mark.xdist_group(f"pods-{each}")) for each in EACH_DISTRIBUTION]


@pytest.fixture(scope="module", params=CLUSTERS)
def grown(request, new_lab, tmp_path_factory):
    """The third server and the agent are air-gapped: they have the program and its images, and nothing else."""
    with new_lab(tmp_path_factory.mktemp("lab")) as lab:
        cluster = lab.cluster(["config"] * 2, distribution=request.param, quick=False)
        for role in ("server", "agent"):
            system_host(cluster, role).path(f"/var/lib/rancher/{request.param}/agent/images").mkdir(0o700, True, True)
        joined = run("join", inventory_of(cluster)).succeeded()
        yield cluster, Workload(cluster), joined


@pytest.fixture
def cluster(grown):
    return grown[0]


@pytest.fixture
def workload(grown):
    return grown[1]


def static_pods(cluster):
    """Only RKE2 has them. The control plane of k3s is a part of its service, and restarts with it."""
    return [control_plane(server) for server in cluster.servers if server.program == "rke2"]


def test_an_air_gapped_server_and_an_agent_join(grown):
    cluster, workload, joined = grown

    cluster.wait_alive(*cluster.hosts)
    assert voters(cluster["s1"]) == ["s1", "s2", "s3"]
    assert "s3: joins as server" in joined.output
    assert len({pod["spec"]["nodeName"] for pod in workload.pods()}) > 1


def test_g6_a_stolen_worker_that_we_joined_costs_no_outage_and_restarts_no_container(cluster, workload):
    """The cluster has no agent token yet."""
    stolen = system_host(cluster, "agent", {"node-taint": ["spare=true:NoSchedule"]})
    run("join", inventory_of(cluster), "--limit", stolen.name).succeeded()
    certificates = [StolenCertificates.of_agent(cluster, stolen), StolenCertificates.of_admin(cluster)]
    inventory, before, reads = cluster.inventory, workload.processes(), []
    stolen.power_off()
    cluster.agents.remove(stolen)

    with repeating(lambda: reads.append(some_api_answers(cluster)), 0.5):
        run("revoke", inventory, k3stoken_revoke_nodes=[stolen.name], k3stoken_confirm=True).succeeded()

    print(f"failed reads: {reads.count(False)} of {len(reads)}")
    assert reads.count(False) == 0 < len(reads)
    assert [each.statuses() for each in certificates] == [{401}, {401}]
    assert stolen.name not in cluster.nodes()
    cluster.wait_alive(*cluster.hosts)
    assert workload.processes() == before


def test_a_rotation_of_both_tokens_restarts_no_container(cluster, workload):
    agent, old = cluster["a1"], server_token(cluster["s1"])
    drop_in = f"{agent.config_file}.d/50-k3stoken.yaml"
    agent.write(
        drop_in, agent.read(drop_in).replace(agent.configured_token(), old)
    )  # With a password, a rotation restarts the agent too.
    before = workload.processes(), static_pods(cluster), agent.pid()

    with reading(cluster) as reads:
        rotation = run("rotate", cluster.inventory).succeeded()
        run("rotate", cluster.inventory, k3stoken_rotate="agent", k3stoken_new_token=WORKERS).succeeded()

    print(f"failed reads: {reads.count(False)} of {len(reads)}")
    assert_on_token(cluster, server_token(cluster["s1"]), old)
    assert agent.configured_token().endswith(WORKERS)
    assert (workload.processes(), static_pods(cluster)) == before[:2]
    assert agent.pid() != before[2]
    assert reads.count(False) == 0 < len(reads)
    assert rotation.output.count("container") >= 2  # In the plan and in the summary.


def test_sync_finishes_a_rotation_by_hand_and_status_and_the_audit_agree(cluster, workload):
    old, before = server_token(cluster["s1"]), workload.processes()
    assert cluster["s1"].put_token(old, "rotated-by-hand-51f0") == 200

    run("sync", cluster.inventory).succeeded()

    assert_whole(cluster, "rotated-by-hand-51f0", old)
    assert workload.processes() == before
    status = plugin("status", "-o", "json", "-i", cluster.inventory)
    assert (status.returncode, json.loads(status.stdout)["nodes"]) == (0, {"total": 4, "ready": 4, "seen": 4})
    findings = json.loads(plugin("audit", "-o", "json", "-i", cluster.inventory).stdout)["findings"]
    assert not [each for each in findings if each["severity"] in ("critical", "high") or each["id"] == "not-audited"]


def test_nothing_runs_on_of_a_server_whose_join_failed(cluster):
    """Its API server comes up, and its kubelet registers no Node."""
    before, failing = membership(cluster), system_host(cluster, "server", {"kubelet-arg+": ["register-node=false"]})
    try:
        failed = run("join", inventory_of(cluster), "--limit", failing.name, k3stoken_timeout=SHORT_TIMEOUT)
    finally:
        cluster.servers.remove(failing)

    failed.failed("the cluster is as it was")
    assert "Promoted learner s4" in "".join(server.log() for server in cluster.servers)
    assert (failing.pid(), components(failing), failing.listens_on(failing.api_port)) == (0, {}, False)
    assert membership(cluster) == before
    failing.power_off()


@VARIANT("k3s")
def test_a_restore_loses_no_later_write_and_leaves_the_pods_to_a_later_sync(cluster, workload):
    old, before = server_token(cluster["s1"]), workload.processes()
    snapshot = snapshot_between_marks(cluster, cluster["s2"])
    run("rotate", cluster.inventory).succeeded()
    new = server_token(cluster["s1"])

    with no_write_lost_once_data_has_moved(cluster):
        done = run("restore", cluster.inventory, k3stoken_snapshot=snapshot, k3stoken_confirm=True).succeeded()

    assert marks(cluster) & {"before", "after"} == {"before"}
    assert_whole(cluster, new, old)
    assert workload.processes() == before
    assert done.output.count("-e k3stoken_restart_pods=true") >= 2  # In the plan and in the summary.

    with workload.within_its_budget():
        run("sync", cluster.inventory, k3stoken_restart_pods=True).succeeded()

    restarted = workload.processes()
    assert not restarted.keys() & before.keys()
    assert set(run("sync", cluster.inventory, k3stoken_restart_pods=True).succeeded().changed.values()) == {0}
    assert workload.processes() == restarted


@VARIANT("k3s")
def test_after_a_revocation_of_everything_the_pods_restart_within_their_budget(cluster, workload):
    stolen_certificates = StolenCertificates.of_admin(cluster)
    before = workload.processes()
    old = server_token(cluster["s1"])
    asked = {"k3stoken_revoke": "everything", "k3stoken_restart_pods": True, "k3stoken_confirm": True}

    with workload.within_its_budget():
        run("revoke", cluster.inventory, **asked).succeeded()

    assert stolen_certificates.statuses() == {401}
    assert_whole(cluster, server_token(cluster["s1"]), old)
    assert not workload.processes().keys() & before.keys()
