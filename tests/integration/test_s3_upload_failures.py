"""Uploads that k3s reports as failed only in its log, and builds that have no snapshot route."""

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import ClusterError
from lab.bucket import ACCESS_KEY, SECRET_KEY, start_bucket
from support.cluster_checks import assert_on_token, server_token, watching_arguments
from support.plan_driver import Driver

PROXY = "http://me:proxy-pass@127.0.0.1:1"
# An old k3s's command as far as S3 goes: it logs what came of the upload, and ends with status 0.
OLD_COMMAND = """#!/bin/sh
case "$*" in *--etcd-s3*)
    echo "$AWS_ACCESS_KEY_ID $AWS_SECRET_ACCESS_KEY $HTTPS_PROXY $*" > {root}/seen; sleep 0.2; cat {root}/says >&2; exit
esac
exec {root}/usr/local/bin/k3s-itself "$@"
"""


def local_snapshots(server):
    return sorted(path.name.split("-")[2] for path in server.path(f"{server.server_dir}/db/snapshots").iterdir())


def test_a_failure_that_only_the_log_reports_fails_the_run_and_sync_uploads(lab):
    bucket = start_bucket(lab)
    cluster = lab.cluster([{"layout": "config", "config": bucket.settings}])
    cluster["s1"].fault("upload-fails", message=f"Access Denied for {ACCESS_KEY}", times=1)

    with pytest.raises(ClusterError, match=r"did not reach s3://backups/lab/k3s: Access Denied for \*+\. "):
        Driver(cluster).run()

    assert_on_token(cluster, server_token(cluster["s1"]), cluster.token)
    assert (local_snapshots(cluster["s1"]), bucket.names()) == (["after", "before"], [])
    Driver(cluster, goal="sync").run()
    assert len(bucket.names()) == 1
    assert not Driver(cluster, goal="sync").plan.waves


def test_an_old_build_s_command_gets_the_keys_and_the_proxy_outside_its_arguments(lab):
    config = {"etcd-s3": True, "etcd-s3-endpoint": "127.0.0.1:1", "etcd-s3-bucket": "b", "etcd-s3-folder": "it's"}
    config.update({"etcd-s3-access-key": ACCESS_KEY, "etcd-s3-secret-key": f"{SECRET_KEY}'$x"})
    cluster = lab.cluster([{"layout": "config", "config": config}], dialect="old")
    server = cluster["s1"]
    server.write("/etc/systemd/system/k3s.service.d/proxy.conf", f"[Service]\nEnvironment=HTTPS_PROXY={PROXY}\n")
    server.write("/usr/local/bin/k3s-itself", server.read("/usr/local/bin/k3s"), 0o755)
    server.write("/usr/local/bin/k3s", OLD_COMMAND.format(root=server.root), 0o755)
    server.write("/says", f'level=warning msg="Unable to initialize S3 client: proxyconnect {PROXY}: refused"\n')

    with pytest.raises(ClusterError, match=r"s3://b/it's: proxyconnect http://\*+@127.0.0.1:1: refused\. "):
        Driver(cluster).run()

    assert local_snapshots(server) == ["after", "before"]
    server.write("/says", 'level=info msg="S3 upload complete for it"\n')
    with watching_arguments() as arguments:
        assert "sent it to s3://b/it's" in Driver(cluster).run().said
    assert server.read("/seen").startswith(f"{ACCESS_KEY} {SECRET_KEY}'$x {PROXY} etcd-snapshot save ")
    assert "--etcd-s3-folder=it's" in server.read("/seen")
    assert not [line for line in arguments if f"{SECRET_KEY}'" in line or PROXY in line]
    assert not server.path(f"{server.server_dir}/k3stoken/upload.sh").exists()
