"""Where a cluster sends its snapshots to S3, the one after a rotation goes there too."""

import base64

from ansible_collections.k3stoken.fleet.plugins.module_utils._snapshots.read_snapshot import read_snapshot
from lab.bucket import start_bucket
from lab.cluster import SECRETS
from support.cluster_checks import assert_on_token, fingerprint, keyring_of, server_token
from support.system_runs import run


def tokens_that_open(bucket, name, folder):
    (folder / name).write_bytes(bucket.get(name))
    return list(read_snapshot(str(folder / name)).live)


def test_the_bucket_gets_a_snapshot_that_the_new_token_opens(lab, tmp_path):
    bucket, older = start_bucket(lab), ["etcd-snapshot-s1-1", "etcd-snapshot-s1-2"]
    for name in older:
        bucket.put(name, b"the user's")
    cluster = lab.cluster([{"layout": "config", "config": {**bucket.settings, "etcd-s3-retention": 1}}])

    output = run("rotate", cluster.inventory, "-vvv").succeeded().output

    *kept, ours = bucket.names()
    assert kept == older
    assert tokens_that_open(bucket, ours, tmp_path) == [fingerprint(server_token(cluster["s1"]))]
    assert "s3://backups/lab/k3s" in output
    assert bucket.settings["etcd-s3-secret-key"] not in output


def test_with_a_config_secret_a_rerun_makes_up_for_a_failed_upload(lab, tmp_path):
    bucket = start_bucket(lab)
    cluster = lab.cluster([{"layout": "config", "config": {"etcd-s3": True, "etcd-s3-config-secret": "s3"}}])
    data = {key: base64.b64encode(str(value).encode()).decode() for key, value in bucket.settings.items()}
    assert cluster.api("POST", SECRETS, {"metadata": {"name": "s3"}, "data": data})[0] == 201
    bucket.delete()

    run("rotate", cluster.inventory).failed("bucket backups does not exist")

    new = server_token(cluster["s1"])
    assert_on_token(cluster, new, cluster.token)
    assert {entry["password"]: entry["state"] for entry in keyring_of(cluster["s1"])["tokens"]}[new] == "current"
    bucket.create()

    run("rotate", cluster.inventory).succeeded()

    assert [tokens_that_open(bucket, name, tmp_path) for name in bucket.names()] == [[fingerprint(new)]]
