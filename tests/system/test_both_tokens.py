"""Both tokens rotate on each kind of datastore. k3s finds some faults only at the second restart after that."""

import contextlib

import pytest
from support.availability import reading
from support.cluster_checks import assert_on_token, server_token
from support.marks import variant
from support.system_runs import run

WORKERS = "only-for-agents-7d20"
ENCRYPTED = {"secrets-encryption": True}
ETCD_ONLY = dict.fromkeys(["disable-apiserver", "disable-controller-manager", "disable-scheduler"], True)
CLUSTERS = {
    "three etcd servers": {"servers": ["flag", "config", "env"], "quick": False},
    "sqlite": {"servers": ["none"], "datastore": "sqlite"},
    "split roles with secrets encryption": {
        "servers": [
            {"layout": "config", "config": {**ENCRYPTED, **ETCD_ONLY}},
            {"layout": "env", "config": {**ENCRYPTED, "disable-etcd": True}},
        ]
    },
    "two servers over Postgres": {"servers": ["config", "env"], "datastore": "postgres"},
}


@pytest.mark.parametrize("kind", [variant(kind) if kind == "three etcd servers" else kind for kind in CLUSTERS])
def test_both_tokens_rotate_and_last_through_two_restarts(lab, kind):
    cluster = lab.cluster(agents=["env"], **CLUSTERS[kind])
    stays_up = len(cluster.servers) == 3

    with reading(cluster) if stays_up else contextlib.nullcontext() as reads:
        run("rotate", cluster.inventory).succeeded()

    new = server_token(cluster["s1"])
    assert_on_token(cluster, new, cluster.token)
    if stays_up:
        print(f"failed reads: {reads.count(False)} of {len(reads)}")
        assert reads.count(False) == 0 < len(reads)

    run("rotate", cluster.inventory, k3stoken_rotate="agent", k3stoken_new_token=WORKERS).succeeded()

    for _ in range(2):
        cluster.restart_all()
    for server in cluster.servers:  # An etcd-only server can die, and come back, while its API server restarts.
        server.wait_serving()
    assert_on_token(cluster, new, cluster.token)
    assert all(server.accepts_node(WORKERS) and not server.accepts_node(new) for server in cluster.servers)
    assert cluster["a1"].configured_token().endswith(WORKERS)
    cluster.wait_alive(*cluster.hosts)
