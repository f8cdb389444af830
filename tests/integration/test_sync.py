"""Clusters that were half rotated by hand, as in the stand-in's conformance test, and nodes that were offline."""

import json
import re
import time

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import InputError
from support.cluster_checks import (
    as_never_run_on,
    assert_lasts,
    assert_on_token,
    fingerprint,
    keyring_of,
    server_token,
    state_of,
)
from support.frontends import Run, playbook, plugin
from support.plan_driver import Driver

E1, E4 = "encrypted with different token", "newer than datastore"
pytestmark = pytest.mark.xdist_group("sync")


@pytest.fixture(scope="module")
def running(shared_lab):
    return shared_lab.cluster(["config", "config", "none"], ["env"], dialect="old")


@pytest.fixture
def cluster(running):
    return as_never_run_on(running)


def peer_restarted_with_the_old_token(cluster):
    cluster["s1"].put_token(cluster.token, "row-4")
    time.sleep(3)
    cluster["s2"].fails_to_start(E1)
    cluster["s2"].fails_to_start(E4)
    cluster["s2"].start(wait=False)
    return "row-4", "moved a passwd file"


def generated_token_and_every_server_down(cluster):
    cluster["s1"].put_token(cluster.token, "")
    generated = server_token(cluster["s1"])
    cluster["s3"].fails_to_start(E1)
    for server in cluster.servers:
        server.stop()
    return generated, "rewrote /var/lib/rancher/k3s/server/token"


def disk_ahead_of_the_datastore(cluster):
    cluster["s1"].fault("put-500-early", times=1)
    assert cluster["s1"].put_token(cluster.token, "row-9") == 500
    return cluster.token, "the datastore has"


def another_value_sent_to_a_stale_peer(cluster):
    cluster["s1"].put_token(cluster.token, "row-10")
    time.sleep(3)
    assert cluster["s3"].put_token(cluster.token, "mistake") == 500
    return "row-10", "moved a passwd file"


def member_down_during_the_rotation(cluster):
    cluster["s3"].stop()
    cluster["s1"].put_token(cluster.token, "row-13")
    return "row-13", "let etcd catch up"


def handler_died_before_etcd_had_written_its_file(cluster):
    handler, kept = cluster["s1"], "/var/lib/etcd-before"
    file = handler.path(f"{handler.server_dir}/db/etcd/member/snap/db")
    time.sleep(3)
    handler.write(kept, file.read_bytes())
    handler.put_token(cluster.token, "only-in-the-log")
    handler.stop()
    handler.path(kept).replace(file)
    return "only-in-the-log", "let etcd catch up"


@pytest.mark.parametrize(
    "mishap",
    [
        handler_died_before_etcd_had_written_its_file,
        peer_restarted_with_the_old_token,
        generated_token_and_every_server_down,
        disk_ahead_of_the_datastore,
        another_value_sent_to_a_stale_peer,
        member_down_during_the_rotation,
    ],
)
def test_sync_fixes(cluster, mishap):
    token, fix = mishap(cluster)
    on_disk = {server_token(server) for server in cluster.servers}

    sync = Driver(cluster, goal="sync").run()

    assert fix in sync.said
    assert on_disk <= {entry["password"] for entry in keyring_of(cluster["s2"])["tokens"]}
    assert "moved" not in fix or any("k3stoken/passwd-" in path for s in cluster.servers for path in s.files())
    assert_lasts(cluster, token, "row-9" if token == cluster.token else cluster.token)
    assert not Driver(cluster, goal="sync").plan.locking


def test_a_token_file_that_k3s_writes_back_is_rewritten_again(cluster):
    def write_back(_, wave):
        if wave and wave.step.name == "restart-with-new-token" and wave.hosts == ["s3"]:
            cluster["s3"].write(f"{cluster['s3'].server_dir}/token", f"K10{cluster.ca_hash}::server:{cluster.token}\n")

    Driver(cluster, new_token="written-twice").run(write_back)

    assert_on_token(cluster, "written-twice", cluster.token)


def test_keyrings_end_as_their_union_and_a_fingerprint_goes_back(cluster):
    path = f"{cluster['s3'].server_dir}/k3stoken/keyring.json"
    entry = {
        "fingerprint": fingerprint("ancient"),
        "password": "ancient",
        "role": "server",
        "state": "retired",
        "snapshots": [],
    }
    dates = {"created": "2020-01-01T00:00:00Z", "retired": "2021-01-01T00:00:00Z"}
    for content, cause in (("{", "is damaged"), ('{"format": 2}', "has format 2")):
        cluster["s3"].write(path, content)
        before = state_of(cluster)
        assert cause in plugin("sync", "-i", cluster.inventory).stderr
        assert state_of(cluster) == before
    cluster["s3"].write(path, json.dumps({"format": 1, "generation": 9, "tokens": [{**entry, **dates}]}))
    with pytest.raises(InputError, match="no server holds"):
        Driver(cluster, new_token="0123456789ab")

    Driver(cluster, new_token=fingerprint("ancient")).run()

    assert_on_token(cluster, "ancient", cluster.token)
    assert keyring_of(cluster["s1"]) == keyring_of(cluster["s2"]) == keyring_of(cluster["s3"])


def test_secrets_encryption_and_ca_rotation_under_way_are_refused(lab):
    cluster = lab.cluster([{"layout": "config", "config": {"secrets-encryption": True}}], datastore="sqlite")
    server = cluster["s1"]
    assert not Driver(cluster).plan.refusals
    server.fault("encrypting", stage="prepare")
    assert "secrets encryption (stage prepare)" in Driver(cluster).plan.refusals[0]
    server.clear_faults()
    server.write(f"{server.server_dir}/tls/dynamic-cert-regenerate", "")
    assert "a CA rotation" in Driver(cluster).plan.refusals[0]


def test_of_two_runs_one_rotates_and_an_absent_agent_is_synced_later(lab):
    cluster = lab.cluster(["config"], ["env", "config", "config"], datastore="sqlite")
    closed = {"ansible_connection": "ssh", "ansible_host": "127.0.0.1", "ansible_port": 1}
    after_the_survey = {**closed, "ansible_connection": "{{ 'ssh' if __k3stoken is defined else 'local' }}"}
    offline = lab.inventory(cluster.hosts, a2=closed, a3=after_the_survey)
    started = [
        Run("k3stoken.fleet.rotate", offline, "-v", variables={"k3stoken_new_token": f"of-run-{n}"}) for n in range(2)
    ]

    runs = {f"of-run-{number}": run.wait() for number, run in enumerate(started)}

    new = server_token(cluster["s1"])
    winner, loser = runs.pop(new), *runs.values()
    winner.failed("This agent stopped answering before it had the token")
    advice = f"ansible-playbook -i {offline} k3stoken.fleet.sync"
    assert f"Not reached: a2. Once they are back, run: {advice}" in winner.output
    holder = re.search(r"locked by run (\w+)", winner.output)[1]
    loser.failed(f"Run {holder} by ", "holds the cluster lock")
    assert set(loser.changed.values()) == {0}
    assert {entry["password"] for entry in keyring_of(cluster["s1"])["tokens"]} == {cluster.token, new}

    assert playbook("sync", cluster.inventory).succeeded().changed["a1"] == 0
    assert_on_token(cluster, new, cluster.token)
