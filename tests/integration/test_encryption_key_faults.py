"""A rotation of the encryption key that is killed is finished by one rerun. `make matrix` runs every case."""

import os

import pytest
from support.encrypted_secrets import ENCRYPTED, Secrets, assert_rotated, keys_of
from support.half_done import OneCluster
from support.plan_driver import Driver, KeyRotationDriver, kill_at

WHOLE = os.environ.get("K3STOKEN_FULL_MATRIX")
_ROLL = ["restart-with-encryption-keys"] * 3
_START = ["record-tokens-in-keyring", "save-snapshot", "record-key-rotation"]
_END = ["verify-encryption-key", "verify-server-token", "mark-key-rotation-done"]
WAVES = {
    "etcd": [
        *("take-cluster-lock", "take-cluster-lock", *_START, "add-encryption-key", *_ROLL),
        *("activate-encryption-key", *_ROLL, "reencrypt-secrets", *_ROLL, *_END),
    ],
    "sqlite": ["take-cluster-lock", *_START, "rotate-encryption-keys", *_END],
}
# The step, and the how-manieth of its commands with this verb: once in each stage.
WITHIN = [("etcd", ("restart-with-encryption-keys", "restart", number)) for number in (2, 5, 8)]
MATRIX = [(kind, number) for kind, waves in WAVES.items() for number in range(1, len(waves))] + WITHIN
SAMPLE = [WITHIN[1]]


@pytest.fixture(scope="module")
def cluster_for(new_lab, tmp_path_factory):
    with OneCluster(lambda: new_lab(tmp_path_factory.mktemp("lab"))) as kept:
        yield kept.lend


@pytest.mark.parametrize(("kind", "moment"), MATRIX if WHOLE else SAMPLE, ids=str)
def test_one_rerun_finishes_a_rotation_of_the_encryption_key(cluster_for, kind, moment):
    servers = [ENCRYPTED] * (3 if kind == "etcd" else 1)
    with cluster_for(kind, lambda lab: lab.cluster(servers, datastore=kind)) as cluster:
        secrets, old_keys, first = Secrets(cluster, 3), keys_of(cluster["s1"]), KeyRotationDriver(cluster)
        assert [wave.step.name for wave in first.plan.waves] == WAVES[kind]

        with secrets.in_use():
            kill_at(first, moment)
            added = {name for server in cluster.servers for name in keys_of(server)} - old_keys.keys()
            secrets.assert_open()
            if added:
                assert "encryption key is half done" in Driver(cluster, take_over=first.plan.run).plan.refusals[0]
            KeyRotationDriver(cluster, take_over=first.plan.run).run()

        assert added <= keys_of(cluster["s1"]).keys()  # Not a second rotation.
        assert_rotated(cluster, old_keys)
        secrets.assert_open()
        assert not Driver(cluster, goal="sync").plan.waves
