"""A restore that is killed is finished by one rerun, which keeps newer data. `make matrix` runs every case."""

import os
import re
import time
import zipfile

import pytest
from support.joining import voters
from support.manual_reset import take_snapshot
from support.plan_driver import Driver, kill_at
from support.restoring import RestoreDriver, assert_whole, mark, marks

WHOLE = os.environ.get("K3STOKEN_FULL_MATRIX")
NEW, WORKERS = "current-s3cret", "workers-s3cret"

STEPS = [
    *(
        "take-cluster-lock",
        "take-cluster-lock",
        "record-tokens-in-keyring",
        "unpack-snapshot",
        "save-snapshot",
        "stop-server",
        "move-datastore-aside",
        "reset-from-snapshot",
        "start-first-server",
        "delete-node-passwords",
    ),
    *(
        "rejoin-server",
        "rejoin-server",
        "create-bootstrap-tokens",
        "reconnect-agent",
        "reconnect-agent",
        "verify-server-token",
        "list-nodes-and-members",
        "mark-restore-done",
        "list-old-pods",
    ),
]
# The step, and the how-manieth of its commands with this verb.
WITHIN = [
    ("stop-server", "disable", 2),
    ("stop-server", "stop", 2),
    ("move-datastore-aside", "stop", 2),
    ("reset-from-snapshot", "stop", 1),
    ("reset-from-snapshot", "stop", 2),
    ("start-first-server", "restart", 1),
    ("start-first-server", "restart", 2),
    ("rejoin-server", "enable", 1),
    ("rejoin-server", "show", 4),
    ("reconnect-agent", "restart", 2),
]
MATRIX = [*range(len(STEPS) + 1), *WITHIN]
SAMPLE = {"k3s": ("start-first-server", "restart", 2), "rke2": ("reset-from-snapshot", "stop", 2)}
# A cluster takes two rotations to prepare, so the cases of each distribution share three.
CASES = [
    pytest.param(distribution, each, marks=pytest.mark.xdist_group(f"restore-{distribution}-{number % 3}"))
    for distribution, sample in SAMPLE.items()
    for number, each in enumerate(MATRIX if WHOLE else [sample])
]


@pytest.fixture(scope="module")
def rotated(request, new_lab, tmp_path_factory):
    """With an agent that joined later, and an agent token (C2), that the snapshot lacks."""
    with new_lab(tmp_path_factory.mktemp("lab")) as lab:
        cluster = lab.cluster(["flag", "config", "none"], ["env"], distribution=request.param)
        mark(cluster, "before")
        snapshot = cluster["s2"].path(take_snapshot(cluster["s2"]))
        cluster.add_agent("bootstrap")
        Driver(cluster, new_token=NEW).run()
        Driver(cluster, new_token=WORKERS, goal="agent").run()
        yield cluster, snapshot


@pytest.mark.parametrize(("rotated", "moment"), CASES, indirect=["rotated"], ids=str, scope="module")
def test_one_rerun_finishes_a_restore(rotated, moment):
    cluster, snapshot = rotated
    with zipfile.ZipFile(snapshot.with_name("to-restore.zip"), "w") as archive:  # Each case has one of its own.
        archive.write(snapshot, f"{moment}")
    mark(cluster, os.urandom(4).hex())
    first = RestoreDriver(cluster, snapshot="to-restore.zip")
    assert [wave.step.name for wave in first.plan.waves] == STEPS

    seen = kill_at(first, moment)
    has_newer = ("start-first-server", "restart") in seen and cluster.api_answers(cluster["s2"])
    if has_newer:
        mark(cluster, "newer", cluster["s2"])

    RestoreDriver(cluster, snapshot="to-restore.zip", take_over=first.plan.run).run()

    assert marks(cluster) == ({"before", "newer"} if has_newer else {"before"})
    assert voters(cluster["s1"]) == ["s1", "s2", "s3"]
    assert not [token for token in cluster.bootstrap_tokens().values() if "Brings back" in token.get("description", "")]
    assert_whole(cluster, NEW, cluster.token, restarts=1)
    assert not RestoreDriver(cluster, snapshot="to-restore.zip").plan.waves


def test_what_a_stopped_server_had_can_be_restored_from_where_it_was_kept(lab):
    cluster = lab.cluster(["config"])
    snapshot = take_snapshot(cluster["s1"])
    mark(cluster, "after")
    time.sleep(2)  # etcd writes its file a moment after it has answered.
    cluster["s1"].stop()
    summary = " ".join(RestoreDriver(cluster, snapshot=snapshot).run().plan.summary)
    assert not marks(cluster)

    RestoreDriver(cluster, snapshot=re.search(r"To go back: .* k3stoken_snapshot=(\S+)>>,", summary)[1]).run()

    assert marks(cluster) == {"after"}
