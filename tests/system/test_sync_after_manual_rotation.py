"""`sync` fixes what a rotation by hand has left. The numbers are those of the recorded observations."""

import time

import pytest
from support.cluster_checks import as_never_run_on, assert_on_token
from support.system_runs import run

E1, E4 = "encrypted with different token", "newer than datastore"
pytestmark = pytest.mark.xdist_group("stranded")


@pytest.fixture(scope="module")
def running(shared_lab):
    return shared_lab.cluster(["config", "config", "none"])


@pytest.fixture
def cluster(running):
    return as_never_run_on(running)


def let_files_age():
    time.sleep(3)  # k3s lets a file be that much newer than the datastore.


def row_4_a_peer_restarted_with_the_old_token(cluster):
    assert cluster["s1"].put_token(cluster.token, "row-4") == 200
    let_files_age()
    cluster["s2"].fails_to_start(E1)
    cluster["s2"].fails_to_start(E4)
    cluster["s2"].start(wait=False)
    return cluster["s2"], "row-4", cluster.token


def row_9_the_disk_ahead_of_the_datastore(cluster):
    let_files_age()
    cluster["s1"].half_rotate("row-9")
    assert cluster["s1"].put_token(cluster.token, "row-9") == 500
    return cluster["s1"], cluster.token, "row-9"


def row_10_another_value_sent_to_a_stale_peer(cluster):
    assert cluster["s1"].put_token(cluster.token, "row-10") == 200
    let_files_age()
    assert cluster["s3"].put_token(cluster.token, "mistake") == 500
    return cluster["s3"], "row-10", cluster.token


def row_13_a_member_down_during_the_rotation(cluster):
    cluster["s3"].stop()
    cluster["s1"].wait_for(cluster["s1"].members, "has no quorum")
    assert cluster["s1"].put_token(cluster.token, "row-13") == 200
    return cluster["s3"], "row-13", cluster.token


@pytest.mark.parametrize(
    "mishap",
    [
        row_4_a_peer_restarted_with_the_old_token,
        row_9_the_disk_ahead_of_the_datastore,
        row_10_another_value_sent_to_a_stale_peer,
        row_13_a_member_down_during_the_rotation,
    ],
)
def test_sync_fixes(cluster, mishap):
    stranded, token, refused = mishap(cluster)

    run("sync", cluster.inventory).succeeded()

    stranded.restart()
    assert_on_token(cluster, token, refused)


def test_sync_fixes_row_7_an_agent_token_added_by_hand(cluster):
    let_files_age()
    for server in cluster.servers:
        server.write(f"{server.config_file}.d/agents.yaml", "agent-token: row-7\n")
    cluster["s1"].restart()
    cluster["s1"].fails_to_start(E4)

    run("sync", cluster.inventory).succeeded()

    for _ in range(2):
        cluster["s1"].restart()
    for server in cluster.servers:
        assert server.accepts_server(cluster.token), server
        assert server.accepts_node("row-7"), server
        assert not server.accepts_node(cluster.token), server
