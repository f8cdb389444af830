"""Hold the stand-in and real RKE2 to one list: what outlives its service, a restart and a reset."""

import shutil
import subprocess
import time

import pytest
from lab.host import wait_for
from lab.real import HAS_PODS
from support.background_loop import repeating
from support.etcd_members import client_url, etcdctl
from support.joining import voters
from support.manual_ca_rotation import EVERYTHING, new_cas, put_cas
from support.manual_reset import RESET_DONE, reset, take_snapshot
from support.marks import LONG, only_on
from support.processes import CONTROL_PLANE, components, control_plane, whole_control_plane, workload_processes
from support.restoring import mark, marks
from support.workload import Workload

pytestmark = [only_on("rke2"), pytest.mark.skipif(not HAS_PODS, reason="RKE2 needs IMAGES")]


def replaced(before, after):
    return {name for name, pid in before.items() if after.get(name) != pid}


def test_rows_35_36_and_41_only_killall_ends_the_control_plane_and_the_pods(lab):
    cluster = lab.cluster(["config"], distribution="rke2")
    server, workload = cluster["s1"], Workload(cluster)
    before, pods, reads = whole_control_plane(server), workload.processes(), []

    server.stop()
    mark(cluster, "while-stopped")
    assert (marks(cluster), control_plane(server), workload.processes()) == ({"while-stopped"}, before, pods)

    server.start()
    assert server.put_token(cluster.token, "new-password") == 200
    server.set_token("new-password")
    with repeating(lambda: reads.append(cluster.api_answers()), 0.2):
        server.restart()
    assert server.accepts_server("new-password")
    assert not replaced(before, control_plane(server)) & {"etcd", "kube-apiserver"}
    assert all(reads), reads

    assert workload_processes(server)
    server.run([server.argument("/usr/local/bin/rke2-killall.sh")])
    wait_for(lambda: not components(server), lambda: f"These still run: {components(server)}", 10)
    assert not workload_processes(server)


@LONG
def test_row_37_a_restart_replaces_the_pods_whose_cas_are_new(lab):
    cluster = lab.cluster(["config"], distribution="rke2")
    server = cluster["s1"]
    for names, expected in (
        (["ClientCA"], CONTROL_PLANE - {"etcd"}),
        (["ClientCA", *EVERYTHING[3:5]], CONTROL_PLANE),
    ):
        before = whole_control_plane(server)
        assert put_cas(server, new_cas(*names)) == 204
        server.restart()
        server.wait_for(
            lambda before=before, expected=expected: replaced(before, whole_control_plane(server)) == expected,
            f"has not replaced just {expected}",
        )


def test_rows_38_and_39_a_reset_leaves_pods_with_its_descriptors_and_a_peer_without_data_ends_its_own(lab):
    cluster = lab.cluster(["config"] * 2, distribution="rke2")
    first, peer = cluster.servers
    before, peers_before, snapshot = whole_control_plane(first), whole_control_plane(peer), take_snapshot(first)
    for server in cluster.servers:
        server.stop()

    assert RESET_DONE in reset(first, snapshot, locking="/etc/rancher")[1]

    after = components(first)
    assert (after["etcd"] != before["etcd"], "kube-apiserver" in after) == (True, False)
    with pytest.raises(subprocess.CalledProcessError):
        first.run(["flock", "--nonblock", first.argument("/etc/rancher"), "true"])

    first.start()
    shutil.rmtree(peer.path(f"{peer.server_dir}/db"))
    assert control_plane(peer).keys() >= {"etcd"}
    peer.start()
    assert replaced(peers_before, control_plane(peer)) >= {"etcd", "kube-apiserver"}
    assert voters(first) == ["s1", "s2"]


def test_row_40_the_api_server_of_a_removed_member_still_says_that_it_is_ready(lab):
    cluster = lab.cluster(["config"] * 2, distribution="rke2")
    first, second = cluster.servers
    [member] = (each for each in first.members() if each["name"].startswith("s2-"))

    remove = ["member", "remove", f"{member['ID']:x}"]
    first.wait_for(lambda: not etcdctl(first, client_url(first), *remove).returncode, "does not remove s2")
    second.stop()

    second.wait_for(lambda: "etcd" not in components(second), "keeps its etcd")
    time.sleep(2)
    assert cluster.api("GET", "/readyz", server=second) == (200, "ok")
