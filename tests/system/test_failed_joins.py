"""A second server's join fails. With two members the first needs the second, so this is where a cluster is lost."""

import os
import re
import signal

import pytest
from lab.host import wait_for
from support.joining import inventory_of, membership, system_host, voters
from support.marks import only_on
from support.system_runs import run, start

pytestmark = only_on("k3s")  # RKE2 does not die of these flags. test_jobs_with_pods has its failed join.
BAD_KUBELET = {"kubelet-arg+": ["no-such-flag=1"]}
UNKNOWN_FLAG, UNDONE = "unknown flag: --no-such-flag", "taken out again"


def join(cluster):
    return run("join", inventory_of(cluster))


def kill_the_controller(cluster, when):
    killed = start("join", inventory_of(cluster))
    try:
        wait_for(when, killed.so_far, 300)
    finally:
        os.killpg(killed.process.pid, signal.SIGKILL)
        killed.wait()


def bad_kubelet_flag(cluster):
    system_host(cluster, "server", BAD_KUBELET)
    return join(cluster), [UNKNOWN_FLAG, UNDONE]


def bad_api_server_flag(cluster):
    system_host(cluster, "server", {"kube-apiserver-arg+": ["no-such-flag=1"]})
    return join(cluster), [UNKNOWN_FLAG, UNDONE]


def peer_port_blocked(cluster):
    with system_host(cluster, "server").port_blocked(2380):
        return join(cluster), ["2380|peer urls"]


def controller_killed(cluster):
    system_host(cluster, "server")
    kill_the_controller(cluster, lambda: len(cluster["s1"].members()) == 2)
    return join(cluster), None


def controller_killed_once_a_dying_server_votes(cluster):
    system_host(cluster, "server", BAD_KUBELET)
    kill_the_controller(cluster, lambda: "Promoted learner" in cluster["s1"].log())
    return join(cluster), [UNDONE]


@pytest.mark.parametrize(
    "mishap",
    [
        bad_kubelet_flag,
        bad_api_server_flag,
        peer_port_blocked,
        controller_killed,
        controller_killed_once_a_dying_server_votes,
    ],
)
def test_the_cluster_ends_as_it_began_and_a_correct_join_follows(lab, mishap):
    cluster = lab.cluster(["config"])
    first = cluster["s1"]
    cluster.wait_alive(first)
    before = membership(cluster)

    ended, patterns = mishap(cluster)

    second = cluster["s2"]
    wait_for(cluster.api_answers, f"The first server's API does not answer after:\n{ended.output[-4000:]}", 30)
    if patterns is None and ended.status == 0:  # The rerun has finished the join.
        assert voters(first) == ["s1", "s2"]
    else:
        assert membership(cluster) == before, ended.output[-4000:]
        assert not second.pid()
        for pattern in patterns or [UNDONE]:
            assert re.search(pattern, ended.failed().output), ended.output[-4000:]

    first.restart()
    first.wait_for(cluster.api_answers, "does not answer after a restart")

    second.joining = {}
    join(cluster).succeeded()
    assert voters(first) == ["s1", "s2"]
    cluster.wait_alive(first, second)
