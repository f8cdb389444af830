"""A restore checks and asks before it changes anything. These share one server, which they leave as it was."""

import shutil

import pytest
from support.cluster_checks import fingerprint, state_of
from support.frontends import playbook
from support.manual_reset import take_snapshot
from support.restoring import RestoreDriver
from support.terminal import Terminal

pytestmark = pytest.mark.xdist_group("restore-refusals")


@pytest.fixture(scope="module")
def running(shared_lab):
    cluster = shared_lab.cluster(["config"])
    cluster.snapshot = take_snapshot(cluster["s1"], "nightly")
    return cluster


@pytest.fixture
def cluster(running):
    def state():
        return state_of(running), sorted(running["s1"].path(f"{running['s1'].server_dir}/db").iterdir())

    before = state()
    yield running
    assert state() == before


def refusal(cluster, **request):
    return " ".join(RestoreDriver(cluster, **request).plan.refusals)


@pytest.mark.parametrize(
    ("damage", "named"),
    [
        (lambda content: content[: len(content) // 2], "cut short"),
        (lambda content: content[:-1] + bytes([content[-1] ^ 1]), "checksum does not match"),
        (lambda content: b"just some text\n" * 999, "neither an etcd snapshot nor a sqlite database"),
        (lambda content: b"PK\x03\x04" + content[:99], "the zip cannot be unpacked"),
        (lambda content: b"", "neither an etcd snapshot nor a sqlite database"),
    ],
)
def test_a_file_that_is_truncated_or_foreign(cluster, damage, named):
    server = cluster["s1"]
    server.write("/root/snapshot", damage(server.path(cluster.snapshot).read_bytes()))

    assert named in refusal(cluster, snapshot="/root/snapshot")
    assert named in refusal(cluster, file=str(server.path("/root/snapshot")))


def test_a_snapshot_of_another_cluster_and_a_token_that_is_unknown(cluster, lab):
    other = lab.cluster(["config"], datastore="sqlite", token="the-others")["s1"]
    other.stop()
    archive = shutil.make_archive(lab.directory / "other", "zip", other.path(f"{other.server_dir}/db"))

    assert f"needs the token {fingerprint('the-others')}" in refusal(cluster, file=archive)
    assert f"needs the token {fingerprint('the-others')}" in refusal(cluster, file=archive, token="a-guess")
    said = refusal(cluster, file=archive, token="the-others")
    assert "The snapshot is of another cluster than s1" in said
    assert "The snapshot is of sqlite, and these servers are set up for etcd" in said


def test_a_host_with_an_older_k3s(cluster):
    said = refusal(cluster, snapshot="latest", alter=lambda host, answer: answer.update(version="v1.9.99+k3s1"))

    assert (
        f"The snapshot is of {cluster.nodes()['s1']['status']['nodeInfo']['kubeletVersion'].partition('+')[0]}" in said
    )
    assert "s1 has the older v1.9.99+k3s1" in said


def test_too_little_disk(cluster):
    said = refusal(
        cluster, snapshot="latest", alter=lambda host, answer: answer["restore_facts"].update(free=256 << 20)
    )

    assert "s1 has too little disk: 256 MiB are free" in said


@pytest.mark.parametrize(
    ("request_", "named"),
    [
        ({}, "No snapshot was named"),
        ({"snapshot": "weekly"}, "None of s1 has the snapshot weekly"),
        ({"snapshot": "/no/such"}, "None of s1 has the snapshot /no/such"),
        ({"snapshot": "/etc"}, "is not a file"),
        ({"file": "/no/such"}, "is no file on the controller"),
        ({"file": "/no/such", "snapshot": "latest"}, "Give one of them"),
        ({"snapshot": "latest", "token": "abcdef.0123456789abcdef"}, "A bootstrap token opens no snapshot"),
        ({"snapshot": "latest", "token": 7}, "Put it in quotes"),
    ],
)
def test_a_request_that_makes_no_sense(cluster, request_, named):
    assert named in refusal(cluster, **request_)


def test_the_start_of_a_name_will_do_while_it_fits_one_snapshot(cluster):
    server = cluster["s1"]
    assert cluster.snapshot in RestoreDriver(cluster, snapshot="nightly").plan.lines[0]

    shutil.copy(server.path(cluster.snapshot), server.path(cluster.snapshot).with_name("nightly-s1-1000000000"))

    assert "Several snapshots begin with nightly" in refusal(cluster, snapshot="nightly")
    assert cluster.snapshot in RestoreDriver(cluster, snapshot="latest").plan.lines[0]  # By its name, the copy is old.


def test_without_confirmation_the_plan_is_shown_and_the_run_fails(cluster):
    run = playbook("restore", cluster.inventory, "-vvv", k3stoken_snapshot="latest")

    run.failed(
        cluster.snapshot, " old. ", f"The token {fingerprint(cluster.token)} opens it", "LOST", "API will be down"
    )
    assert "k3stoken_confirm=true" in run.output.rpartition(" : Summary]")[2]
    assert cluster.token not in run.output


def test_the_plugin_shows_the_plan_in_check_mode_and_asks_on_a_terminal(cluster):
    with Terminal("restore", "-i", cluster.inventory, "--snapshot", "latest") as terminal:
        terminal.until("LOST", "Type yes")
        terminal.type("no\n")
        assert terminal.wait() == 1

    assert terminal.lines[-1] == "Nothing was changed."
