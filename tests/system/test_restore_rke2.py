"""Restores on RKE2, whose control plane outlives its service."""

import json
import time

from support.cluster_checks import fingerprint
from support.joining import voters
from support.manual_reset import RESET_DONE, reset
from support.marks import only_on
from support.processes import components, whole_control_plane
from support.restoring import assert_whole, marks, snapshot_between_marks
from support.system_runs import run
from support.writing_client import no_write_lost_once_data_has_moved

pytestmark = only_on("rke2")
ETCD_ONLY = dict.fromkeys(["disable-apiserver", "disable-controller-manager", "disable-scheduler"], True)


def restore(cluster, snapshot):
    done = run("restore", cluster.inventory, k3stoken_snapshot=snapshot, k3stoken_confirm=True).succeeded()
    assert marks(cluster) & {"before", "after"} == {"before"}
    return done


def test_one_server_whose_service_is_stopped(lab):
    cluster = lab.cluster(["config"], distribution="rke2")
    server, snapshot = cluster["s1"], snapshot_between_marks(cluster, cluster["s1"])
    before = whole_control_plane(server)
    server.stop()

    with no_write_lost_once_data_has_moved(cluster):
        restore(cluster, snapshot)

    assert not set(whole_control_plane(server).values()) & set(before.values())
    assert_whole(cluster, cluster.token, "any other", restarts=1)


def test_with_split_roles_the_api_server_is_restarted(lab):
    roles = [{"layout": "config", "config": role} for role in (ETCD_ONLY, {"disable-etcd": True})]
    cluster = lab.cluster(roles, distribution="rke2")
    snapshot, before = snapshot_between_marks(cluster, cluster["s1"]), components(cluster["s2"])["kube-apiserver"]

    restore(cluster, snapshot)

    assert components(cluster["s2"])["kube-apiserver"] != before
    assert_whole(cluster, cluster.token, "any other")


def leave_hanging(cluster, snapshot):
    """As release 0.2.0 did: the peers' etcd runs on in the kept copy, and the reset's pods hold the step's lock."""
    first = cluster["s1"]
    journal = {"id": "20261221t030000z", "begun": time.time(), "asked": snapshot, "digest": "d" * 64, "seed": "s1"}
    journal.update(url=first.url, ca_hash=cluster.ca_hash, agent_token=None)
    journal.update(dict.fromkeys(["snapshot_token", "token"], fingerprint(cluster.token)))
    for server in cluster.servers:
        server.systemctl("disable", server.service)
        server.stop()
        kept = server.path(f"{server.server_dir}/db/before-restore-{journal['id']}")
        kept.mkdir()
        kept.with_name("etcd").rename(kept / "etcd")
        checkpoint = {"format": 1, "journal": journal, "stage": "reset" if server is first else "halted"}
        checkpoint.update(since=time.time(), enable=True, own_server=None if server is first else first.url)
        server.write(f"{server.server_dir}/k3stoken/restore.json", json.dumps(checkpoint))
    assert RESET_DONE in reset(first, snapshot, locking=first.server_dir)[1]


def test_a_restore_that_an_earlier_release_left_hanging_is_finished_by_one_run(lab):
    cluster = lab.cluster(["config"] * 3, distribution="rke2")
    snapshot = snapshot_between_marks(cluster, cluster["s1"])
    leave_hanging(cluster, snapshot)
    old = {peer: components(peer)["etcd"] for peer in cluster.servers[1:]}

    done = restore(cluster, snapshot)

    assert "is not put there again" in done.output
    assert voters(cluster["s1"]) == ["s1", "s2", "s3"]
    assert all(components(peer)["etcd"] != pid for peer, pid in old.items())
    assert_whole(cluster, cluster.token, "any other")
