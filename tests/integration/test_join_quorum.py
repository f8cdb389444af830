"""What a join does for etcd's sake before it adds a member."""

from support.cluster_checks import state_of
from support.frontends import playbook
from support.joining import folder_host, inventory_of, membership, voters


def test_a_second_member_comes_with_a_warning_and_a_snapshot(lab):
    cluster = lab.cluster(["config"])
    first = cluster["s1"]
    folder_host(cluster, "server")

    run = playbook("join", inventory_of(cluster)).succeeded()

    assert voters(first) == ["s1", "s2"]
    assert len(list(first.path(f"{first.server_dir}/db/snapshots").glob("k3stoken-*"))) == 1
    assert "even number" in run.output


def test_a_cluster_with_a_member_down_gets_no_further_one(lab):
    cluster = lab.cluster(["config"] * 3)
    cluster["s3"].stop()
    cluster["s1"].wait_for(cluster["s1"].members, "has no quorum")
    folder_host(cluster, "server")
    before = membership(cluster), state_of(cluster)

    playbook("join", inventory_of(cluster), "--limit", "s4", k3stoken_timeout=20).failed("not healthy")

    assert (membership(cluster), state_of(cluster)) == before
