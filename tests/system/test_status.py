"""`status` with only a kubeconfig, and over SSH."""

import hashlib
import json
import time

import yaml
from lab.real import REAL_BINARY
from lab.standin.api import timestamp
from support.frontends import plugin

SNAPSHOTS = "/apis/k3s.cattle.io/v1/etcdsnapshotfiles"


def test_status_from_the_api_and_from_the_hosts(lab, tmp_path):
    cluster = lab.cluster(["config"], ["config"], datastore="etcd" if REAL_BINARY else "sqlite")
    cluster.wait_alive(*cluster.hosts)
    server = cluster["s1"]
    soon = cluster.bootstrap_token(expiration=timestamp(time.time() + 3600))
    fingerprint = hashlib.sha256(cluster.token.encode()).hexdigest()[:12]
    if REAL_BINARY:  # The stand-in publishes no ETCDSnapshotFile.
        server.run([server.program, "etcd-snapshot", "save"])
        server.wait_for(lambda: cluster.api("GET", SNAPSHOTS)[1]["items"], "lists no snapshot")
    config = yaml.safe_load(cluster.kubeconfig.read_text())
    config["clusters"][0]["cluster"]["server"] = f"https://{server.address}:{server.api_port}"
    (tmp_path / "kubeconfig").write_text(json.dumps(config))

    def status(*arguments):
        done = plugin("status", "-o", "json", "--max-age", "1d", *arguments)
        assert done.stdout, done.stderr
        assert not any(secret in done.stdout + done.stderr for secret in (cluster.token, soon[7:]))
        found = json.loads(done.stdout)
        assert [each["id"] for each in found["bootstrap_tokens"]["expiring"]] == [soon[:6]]
        return done.returncode, found

    code, seen = status("--kubeconfig", tmp_path / "kubeconfig", "--root", tmp_path)
    assert (code, seen["max_age"]["verdict"], seen["runs"]) == (1, "unknown", None)
    assert seen["nodes"] == {"total": 2, "ready": 2, "seen": 0}
    assert (seen["last_snapshot"] or {}).get("fingerprint") == (fingerprint if REAL_BINARY else None)

    code, seen = status("-i", lab.inventory(cluster.hosts))
    [token] = seen["tokens"]
    assert (code, seen["runs"], seen["nodes"]) == (0, [], {"total": 2, "ready": 2, "seen": 2})
    assert (token["fingerprint"], token["held_by"]) == (fingerprint, 2)

    cluster["a1"].power_off()
    code, seen = status("-i", lab.inventory(cluster.hosts), "--timeout", "3")
    assert (seen["nodes"]["seen"], seen["tokens"][0]["held_by"]) == (1, 1)
    assert "These hosts could not be reached: a1." in seen["unknown"]
