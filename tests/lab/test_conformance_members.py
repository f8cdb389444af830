"""Hold the stand-in and real k3s to one list: how servers become members of etcd, and cease to be."""

import json
import shutil

from lab.real import REAL_BINARY
from support.etcd_members import client_url, etcdctl, members_of
from support.joining import voters
from support.marks import only_on

pytestmark = only_on("k3s")
ETCD_ALONE = ["disable-agent", "disable-apiserver", "disable-controller-manager", "disable-scheduler"]


def wait_for_voters(server, *names):
    server.wait_for(lambda: voters(server) == list(names), f"does not list {names} as voters")


def configure(server, settings):
    server.write(f"{server.config_file}.d/test.yaml", json.dumps(settings))


def test_row_20_a_voter_that_dies_of_a_flag_costs_the_quorum_until_it_is_removed(lab):
    cluster = lab.cluster(["config"])
    first, url = cluster["s1"], client_url(cluster["s1"])

    second = cluster.add_server("config", {"kubelet-arg+": ["no-such-flag=1"]}, wait=False)
    second.wait_for_log("kubelet exited: failed to parse kubelet flag: unknown flag: --no-such-flag", times=2)
    configure(second, {"kube-apiserver-arg": ["no-such-flag=1"]})
    second.fails_to_start("apiserver exited: unknown flag: --no-such-flag")
    first.wait_for(lambda: not first.members(), "still lists its members")
    assert not cluster.api_answers()
    first.wait_for_log("leaderelection lost")

    configure(second, {"kube-apiserver-arg": ["no-such-flag=1"], **dict.fromkeys(ETCD_ALONE, True)})
    second.start()
    wait_for_voters(first, "s1", "s2")
    [member] = (member for member in members_of(first) if member["name"].startswith("s2-"))
    assert set(member) == {"ID", "name", "peerURLs", "clientURLs"}
    assert member["name"] == second.read(f"{second.server_dir}/db/etcd/name")
    # etcd refuses until its peer has been connected for five seconds.
    first.wait_for(
        lambda: not etcdctl(first, url, "member", "remove", f"{member['ID']:x}").returncode, "does not remove s2"
    )
    second.wait_for(second.path(f"{second.server_dir}/db/etcd/tombstone").exists, "leaves no tombstone")
    second.stop()
    first.wait_for(cluster.api_answers, "does not answer")
    assert list(cluster.nodes()) == ["s1"]

    second.start()
    wait_for_voters(first, "s1", "s2")
    assert member["name"] not in [other["name"] for other in members_of(first)]


def test_rows_21_and_22_a_learner_is_reused_a_name_is_not_and_a_node_takes_its_member_along(lab):
    cluster = lab.cluster(["config"] * 2)
    first, second = cluster.servers
    third = cluster.add_server(
        "config", {"https-listen-port": 7443} if REAL_BINARY else {}
    )  # Folder hosts differ anyway.
    cluster.wait_alive(third)

    def endpoints():
        return cluster.api("GET", "/api/v1/namespaces/default/endpoints/kubernetes")[1]["subsets"]

    addresses = sorted({server.address for server in cluster.servers})
    first.wait_for(lambda: [each["ip"] for each in endpoints()[0]["addresses"]] == addresses, "lacks an endpoint")
    assert [len(subset["ports"]) for subset in endpoints()] == [1]

    [member] = (member for member in members_of(first) if member["name"].startswith("s3-"))
    annotations = cluster.nodes()["s3"]["metadata"]["annotations"]
    assert annotations["etcd.k3s.cattle.io/node-name"] == member["name"]
    assert annotations["etcd.k3s.cattle.io/node-address"] == third.address

    third.stop()
    shutil.rmtree(third.path("/var/lib/rancher/k3s"))
    third.fails_to_start("etcd cluster join failed: duplicate node name found")
    add = ["member", "add", "s3", "--learner", f"--peer-urls={member['peerURLs'][0]}"]
    assert "unhealthy cluster" in etcdctl(first, client_url(first), *add).stderr

    assert cluster.api("DELETE", "/api/v1/nodes/s3")[0] == 200
    wait_for_voters(first, "s1", "s2")
    first.wait_for(lambda: "s3" not in cluster.nodes(), "keeps the Node")

    first.wait_for(lambda: not etcdctl(first, client_url(second), *add).returncode, "adds no learner")
    [learner] = (member for member in members_of(first) if member.get("isLearner"))
    assert set(learner) == {"ID", "peerURLs", "isLearner"}
    third.start()
    wait_for_voters(first, "s1", "s2", "s3")
    assert learner["ID"] in [member["ID"] for member in members_of(first)]
