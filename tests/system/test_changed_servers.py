"""Servers that are no longer what the cluster remembers. The numbers are those of the recorded observations."""

import pytest
from support.cluster_checks import assert_on_token, server_token
from support.joining import membership, voters
from support.system_runs import run

pytestmark = pytest.mark.xdist_group("changed-servers")


@pytest.fixture(scope="module")
def cluster(shared_lab):
    cluster = shared_lab.cluster(["config"] * 3)
    cluster.wait_alive(*cluster.servers)
    return cluster


def test_row_22_an_uninstalled_server_joins_again_under_its_name(cluster):
    first, _, third = cluster.servers
    before, password = membership(cluster), third.read("/etc/rancher/node/password")
    third.uninstall()
    first.wait_for(lambda: cluster.api_answers() and not cluster.node_is_ready("s3"), "takes s3 for Ready")

    run("join", cluster.inventory).failed("k3stoken_replace_nodes")
    assert membership(cluster) == before

    run("join", cluster.inventory, k3stoken_replace_nodes=True).succeeded()

    cluster.wait_alive(third)
    assert voters(first) == ["s1", "s2", "s3"]
    assert [name[:2] for key, name in membership(cluster)[0].items() if key not in before[0]] == ["s3"]
    assert third.read("/etc/rancher/node/password") == password


def test_row_28_a_server_whose_host_name_changed_rotates_and_stays_the_same_node(cluster):
    before, old = membership(cluster), server_token(cluster["s1"])
    cluster["s2"].rename("renamed")

    rotation = run("rotate", cluster.inventory)

    assert "delete its Node" not in rotation.output
    rotation.succeeded()
    assert_on_token(cluster, server_token(cluster["s1"]), old)
    cluster.wait_alive(*cluster.servers)
    assert membership(cluster) == before
