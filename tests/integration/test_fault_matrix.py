"""After any fault, one rerun ends on one token. CI runs a sample, and `make matrix` runs them all."""

import contextlib
import os

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from support.cluster_checks import assert_lasts, fingerprint, server_token
from support.plan_driver import Driver, Killed

WHOLE = os.environ.get("K3STOKEN_FULL_MATRIX")
pytestmark = [] if WHOLE else pytest.mark.xdist_group("fault-matrix")  # A sample shares one cluster.

STEPS = [
    *("lock", "others", "record", "record-nodes", "snapshot", "put", "rewrite"),
    *("restart-1", "restart-2", "restart-3", "agents", "snapshot-after", "finish", "unlock"),
]
PUT_FAULTS = {"put-lost": {}, "put-late": {"seconds": 3}, "put-500-early": {}, "put-500-late": {}}
MATRIX = [
    *(("run-killed-before", step) for step in STEPS),
    *((f"{victim}-killed-before", step) for victim in ("s1", "s3") for step in STEPS),
    *(("both-killed-before", step) for step in ("put", "rewrite", "restart-1", "restart-2")),
    *((fault, "put") for fault in PUT_FAULTS),
    ("put-500-for-good", "put"),
    *(("ready-then-dies", step) for step in ("restart-1", "restart-3")),
]
SAMPLE = [
    ("both-killed-before", "rewrite"),
    ("ready-then-dies", "restart-1"),
]


@pytest.fixture(scope="module")
def cluster(shared_lab):
    return shared_lab.cluster(["flag", "config", "none"], ["env"])


def assert_nothing_is_lost(cluster):
    on_disk = b"".join(content for server in cluster.servers for content, _ in server.files().values())
    keyrings = [server.path(f"{server.server_dir}/k3stoken/keyring.json") for server in cluster.servers]
    passwords = [
        line.split('"')[3]
        for path in keyrings
        if path.exists()
        for line in path.read_text().splitlines()
        if '"password"' in line
    ]
    held = {fingerprint(password) for password in [cluster.token, *passwords] if password.encode() in on_disk}
    assert set(cluster.datastore_keys(cluster["s2"])) | cluster.keys_seen <= held
    cluster.keys_seen.update(cluster.datastore_keys(cluster["s2"]))  # Snapshots were taken under these.


@pytest.mark.parametrize(("fault", "step"), MATRIX if WHOLE else SAMPLE)
def test_one_rerun_finishes(cluster, fault, step):
    old = server_token(cluster["s1"])
    cluster.keys_seen = getattr(cluster, "keys_seen", set())
    first = Driver(cluster)
    assert len(first.plan.waves) + 1 == len(STEPS)

    def strike(number, wave):
        assert_nothing_is_lost(cluster)
        if number != STEPS.index(step):
            return
        if fault in PUT_FAULTS:
            cluster[wave.hosts[0]].fault(fault, times=1, **PUT_FAULTS[fault])
        elif fault == "put-500-for-good":
            cluster[wave.hosts[0]].fault("put-500-early")
        elif fault == "ready-then-dies":
            cluster[wave.hosts[0]].fault(fault, seconds=0.2)
        if fault.startswith(("s1", "s3", "both")):
            cluster["s3" if fault.startswith("s3") else "s1"].kill()
        if fault.startswith(("run", "both")):
            raise Killed

    with contextlib.suppress(Killed, K3sTokenError):
        first.run(strike)
    assert not first.second_members_taken_down
    assert fault not in PUT_FAULTS or cluster["s3"].accepts_server(server_token(cluster["s1"]))
    for server in cluster.servers:
        server.clear_faults()

    Driver(cluster, take_over=first.plan.run).run(lambda *_: assert_nothing_is_lost(cluster))

    assert_lasts(cluster, server_token(cluster["s1"]), old)
