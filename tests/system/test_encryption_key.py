"""`rotate --encryption-key` over SSH, on a cluster whose Secrets are written and read all the time."""

import time

import pytest
from lab.real import REAL_BINARY
from support.encrypted_secrets import ENCRYPTED, Secrets, assert_rotated, key_names_at_rest, keys_of
from support.marks import VARIANT, only_on, variant
from support.system_runs import run

COUNT = 1000 if REAL_BINARY else 40


@pytest.mark.parametrize(
    ("datastore", "servers"), [("etcd", 3), variant("sqlite", 1, marks=[only_on("k3s")])], ids=["etcd", "sqlite"]
)
def test_every_secret_gets_the_new_key_and_the_snapshot_from_before_restores(lab, datastore, servers):
    cluster = lab.cluster([ENCRYPTED] * servers, datastore=datastore)
    secrets, old_keys, pid = Secrets(cluster, COUNT), keys_of(cluster["s1"]), cluster.servers[-1].pid()
    before = dict(secrets.written)
    assert key_names_at_rest(cluster) == set(old_keys)

    began = time.monotonic()
    with secrets.in_use():
        done = run("rotate", cluster.inventory, "-vvvv", k3stoken_rotate="encryption-key").succeeded()
    print(f"{time.monotonic() - began:.0f} s, and {len(secrets.written) - COUNT} Secrets were written meanwhile")

    assert_rotated(cluster, old_keys)
    secrets.assert_open()
    assert (cluster.servers[-1].pid() == pid) == (servers == 1)
    assert not [key for key in (*old_keys.values(), *keys_of(cluster["s1"]).values()) if key in done.output]

    snapshot = done.output.rpartition("k3stoken_snapshot=")[2].split()[0].strip('",')
    run("restore", cluster.inventory, k3stoken_snapshot=snapshot, k3stoken_confirm=True).succeeded()

    secrets.written = before
    secrets.assert_open()
    assert all(keys_of(server) == old_keys for server in cluster.servers)


@VARIANT
@only_on("k3s")
def test_where_k3s_refuses_its_stages_the_run_writes_the_files_and_the_secrets(lab):
    config = {**ENCRYPTED["config"], "secrets-encryption-provider": "secretbox", "disable-agent": True}
    cluster = lab.cluster([{"layout": "config", "config": config}], datastore="sqlite")
    secrets, old_keys = Secrets(cluster, 40), keys_of(cluster["s1"])

    done = run("rotate", cluster.inventory, "-v", k3stoken_rotate="encryption-key").succeeded()

    assert "Secret(s) again" in done.output
    assert_rotated(cluster, old_keys)
    cluster.restart_all()
    secrets.assert_open()
