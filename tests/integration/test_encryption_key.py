"""`rotate --encryption-key` on clusters that are not the usual kind, or that someone has begun to rotate by hand."""

import json
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import ClusterError, RefusedError
from support.cluster_checks import state_of
from support.encrypted_secrets import (
    ENCRYPTED,
    OWN_SECRETS,
    Secrets,
    assert_rotated,
    key_names_at_rest,
    keys_of,
    put_stage,
    wait_for_stage,
)
from support.frontends import plugin
from support.marks import LONG
from support.plan_driver import Driver, KeyRotationDriver

ETCD_ONLY = dict.fromkeys(["disable-apiserver", "disable-controller-manager", "disable-scheduler"], True)


def encrypted(**more):
    return {"layout": "config", "config": {**ENCRYPTED["config"], **more}}


def rotate(cluster):
    secrets, old_keys = Secrets(cluster, 3), keys_of(cluster["s1"])
    with secrets.in_use(0.3):
        driver = KeyRotationDriver(cluster).run()
    assert_rotated(cluster, old_keys)
    secrets.assert_open()
    assert not Driver(cluster, goal="sync").plan.waves
    return driver


def steps(driver):
    return {wave.step.name for wave in driver.plan.waves}


def test_a_cluster_without_encryption_is_told_so_and_left_alone(lab):
    cluster = lab.cluster(["config"], datastore="sqlite")
    before = state_of(cluster)

    done = plugin("rotate", "--encryption-key", "-i", cluster.inventory)

    assert done.returncode == 0
    assert "does not encrypt its Secrets" in done.stdout + done.stderr
    assert state_of(cluster) == before


@pytest.mark.parametrize(("version", "is_single_stage"), [("v1.36.1+k3s1", True), ("v1.27.9+k3s1", False)])
def test_a_lone_server_uses_the_single_stage_where_it_has_that(lab, version, is_single_stage):
    cluster = lab.cluster([ENCRYPTED], datastore="sqlite", version=version)
    pid = cluster["s1"].pid()

    driver = rotate(cluster)

    assert ("rotate-encryption-keys" in steps(driver)) == (cluster["s1"].pid() == pid) == is_single_stage
    assert ("API WILL BE DOWN" in " ".join(driver.plan.lines)) != is_single_stage


@pytest.mark.parametrize("version", ["v1.36.1+k3s1", "v1.29.2+k3s1"])
def test_the_rewrite_is_finished_where_k3s_gives_up_over_a_deleted_secret(lab, version):
    cluster = lab.cluster([ENCRYPTED], datastore="sqlite", version=version)
    cluster["s1"].fault("secret-deleted-meanwhile")

    assert "Secret(s) again" in rotate(cluster).said


def test_a_key_in_use_is_saved_before_an_older_single_stage_ends(lab):
    cluster = lab.cluster([ENCRYPTED], datastore="sqlite", version="v1.33.1+k3s1")
    server, secrets = cluster["s1"], Secrets(cluster, 3)
    server.fault("reencrypt-slow", seconds=600)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(KeyRotationDriver(cluster).run)
        server.wait_for(lambda: secrets.add() and len(key_names_at_rest(cluster)) == 2, "does not use a new key")
        time.sleep(3)  # Longer than k3s lets a file be newer than the datastore's.
        server.clear_faults()
        server.restart()
        with pytest.raises(ClusterError):
            running.result()

    secrets.assert_open()
    KeyRotationDriver(cluster).run()
    assert_rotated(cluster, {})
    secrets.assert_open()


@LONG
def test_secretbox_on_two_api_servers_and_an_external_datastore(lab):
    """k3s has only its single stage for that provider."""
    cluster = lab.cluster([encrypted(**{"secrets-encryption-provider": "secretbox"})] * 2, datastore="external")

    assert "no snapshot is taken" in " ".join(rotate(cluster).plan.lines)
    assert next(iter(keys_of(cluster["s2"]))).startswith("secretboxkey-")


@LONG
def test_split_roles_restart_only_the_server_without_an_api(lab):
    cluster = lab.cluster([encrypted(**ETCD_ONLY), encrypted(**{"disable-etcd": True})])
    pids = [server.pid() for server in cluster.servers]

    rotate(cluster)

    assert [server.pid() == pid for server, pid in zip(cluster.servers, pids, strict=True)] == [False, True]


@LONG
@pytest.mark.parametrize(("servers", "version"), [(2, "v1.33.1+rke2r1"), (1, "v1.27.9+rke2r1")])
def test_rke2_goes_on_only_once_each_api_server_has_reloaded_or_was_replaced(lab, servers, version):
    cluster = lab.cluster(["config"] * servers, distribution="rke2", version=version)
    cluster.servers[-1].fault("reload-slow", seconds=7)

    assert "wait-for-encryption-keys" in steps(rotate(cluster))


@LONG
@pytest.mark.parametrize("stage", ["prepare", "rotate_keys"])
def test_a_rotation_that_was_begun_by_hand_is_finished_and_loses_no_secret(lab, stage):
    """After the single stage, the peer goes on writing with a key that the first server has dropped."""
    cluster = lab.cluster([ENCRYPTED] * 2, datastore="external")
    secrets, (first, peer), old_keys = Secrets(cluster, 3), cluster.servers, keys_of(cluster["s1"])
    assert put_stage(peer, stage) == 200
    [added] = keys_of(peer).items() - old_keys.items()
    assert secrets.add(first)
    assert "k3stoken_rotate=encryption-key" in Driver(cluster).plan.refusals[0]

    done = plugin("rotate", "--encryption-key", "-i", cluster.inventory, "-e", "k3stoken_settle=0.5", "-vvvv")

    output = done.stdout + done.stderr
    assert done.returncode == 0, output[-4000:]
    assert "begun by hand. It replaces aescbckey." in output
    assert not [key for key in (*old_keys.values(), added[1]) if key in output]
    assert keys_of(first) == dict([added])
    assert_rotated(cluster, old_keys)
    secrets.assert_open()


def test_a_rewrite_that_someone_has_started_is_waited_for(lab):
    cluster = lab.cluster([ENCRYPTED], datastore="sqlite", version="v1.29.2+k3s1")
    server, secrets, old_keys = cluster["s1"], Secrets(cluster, 3), keys_of(cluster["s1"])
    for stage in ("prepare", "rotate"):
        assert put_stage(server, stage) == 200
        server.restart()
    server.fault("reencrypt-slow", seconds=4, times=1)
    assert put_stage(server, "reencrypt_active") == 200
    wait_for_stage(server, "reencrypt_active")

    KeyRotationDriver(cluster).run()

    assert_rotated(cluster, old_keys)
    secrets.assert_open()


@LONG
def test_a_peer_that_has_dropped_the_old_key_since_the_plan_still_starts(lab):
    """In older releases, the server that leads the controllers drops it, whichever server was asked."""
    cluster = lab.cluster([ENCRYPTED] * 2, datastore="external", version="v1.29.2+k3s1")
    secrets, old_keys = Secrets(cluster, 3), keys_of(cluster["s1"])
    for stage in ("prepare", "rotate"):
        assert put_stage(cluster["s1"], stage) == 200
        cluster.restart_all()
    driver = KeyRotationDriver(cluster)
    time.sleep(3)  # Only then does k3s take the peer's files for newer.
    assert put_stage(cluster["s2"], "reencrypt_active") == 200
    wait_for_stage(cluster["s2"], "reencrypt_finished")

    driver.run()

    assert_rotated(cluster, old_keys)
    secrets.assert_open()


def test_the_old_key_is_kept_while_a_secret_has_a_key_that_nobody_holds(lab):
    cluster = lab.cluster([ENCRYPTED], datastore="sqlite")
    driver, old_keys = KeyRotationDriver(cluster), keys_of(cluster["s1"])
    cluster.store().put("/registry/secrets/lost/old", b"k8s:enc:aescbc:v1:gone:0123456789abcdef")

    with pytest.raises(RefusedError, match="No key of this server opens the Secrets lost/old"):
        driver.run()

    assert keys_of(cluster["s1"]) == old_keys
    assert cluster.api("GET", OWN_SECRETS)[0] == 200


def test_a_server_that_has_the_only_copy_of_a_key_keeps_it_and_the_manual_s_way_back_works(lab):
    cluster = lab.cluster([ENCRYPTED], datastore="sqlite")
    server, name = cluster["s1"], "aescbckey-2026-01-01T00:00:00Z"
    path = server.path(f"{server.server_dir}/cred/encryption-config.json")
    secrets, old_keys, config = Secrets(cluster, 1), keys_of(server), json.loads(path.read_text())
    config["resources"][0]["providers"][0]["aescbc"]["keys"].insert(0, {"name": name, "secret": "A" * 43 + "="})
    path.write_text(json.dumps(config))
    server.wait_for(lambda: secrets.add() and name in key_names_at_rest(cluster), "does not use that key")
    server.stop()
    os.utime(path, (time.time() + 10,) * 2)

    [refusal] = KeyRotationDriver(cluster).plan.refusals

    assert f"Only this file has the key {name}. Do not delete the file" in refusal
    kept = path.rename(server.path("/kept.json"))
    server.start()
    path.write_bytes(kept.read_bytes())
    server.wait_for(lambda: cluster.api("GET", OWN_SECRETS)[0] == 200, "does not load the file")
    KeyRotationDriver(cluster).run()
    assert list(keys_of(server)) == [name]
    assert_rotated(cluster, old_keys)
    secrets.assert_open()
