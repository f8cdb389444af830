"""Runs that must change nothing. They share one cluster."""

import pytest
from support.cluster_checks import fingerprint, state_of
from support.frontends import playbook

pytestmark = pytest.mark.xdist_group("refusals")


@pytest.fixture(scope="module")
def cluster(shared_lab):
    return shared_lab.cluster(servers=["config", "flag", "none"], agents=["env"])


@pytest.fixture
def untouched(cluster):
    before = state_of(cluster)
    yield cluster
    assert state_of(cluster) == before


def test_check_mode_prints_the_plan(untouched):
    run = playbook("rotate", untouched.inventory, "--check", "--diff", k3stoken_new_token="next-s3cret").succeeded()

    assert f"from {fingerprint(untouched.token)} to {fingerprint('next-s3cret')}" in run.output
    assert "s3 (/var/lib/rancher/k3s/server/token)" in run.output
    assert "Restart s3" in run.output
    assert "next-s3cret" not in run.output


def test_a_young_token_is_left_alone(untouched):
    run = playbook("rotate", untouched.inventory, k3stoken_max_age="90d").succeeded()

    assert "younger than k3stoken_max_age" in run.output
    assert set(run.changed.values()) == {0}


@pytest.mark.parametrize(
    ("token", "cause"),
    [
        ("", "empty"),
        (None, "empty"),
        ("abcdef.0123456789abcdef", "bootstrap token"),
        ("K10" + "a" * 64 + "::server:s3cret", "CA hash"),
        ("two words\a", "white space"),
        (20261217, "quotes"),
    ],
)
def test_bad_new_token(untouched, token, cause):
    run = playbook("rotate", untouched.inventory, "-vvvv", k3stoken_new_token=token).failed(cause)

    assert not token or str(token) not in run.output


def test_server_left_out_by_limit(untouched):
    playbook("rotate", untouched.inventory, "--limit", "s1,s3,a1").failed("missing from this run: s2")


def test_hosts_of_two_clusters(untouched, shared_lab):
    other = shared_lab.cluster(servers=["config"], agents=[], datastore="sqlite", prefix="other-")

    run = playbook("rotate", shared_lab.inventory(untouched.hosts + other.hosts))

    run.failed("different clusters", "other-s1")


def test_k3s_too_old(lab):
    old = lab.cluster(servers=["config"], agents=[], datastore="sqlite", version="v1.27.6+k3s1", can_rotate=False)
    before = state_of(old)

    playbook("rotate", old.inventory).failed("s1 runs k3s v1.27.6+k3s1, which is too old")

    assert state_of(old) == before


def test_server_down(cluster):
    cluster["s2"].stop()
    try:
        before = state_of(cluster)
        playbook("rotate", cluster.inventory).failed("The server s2 is down")
        assert state_of(cluster) == before
    finally:
        cluster["s2"].start()


@pytest.mark.parametrize("name", ["rotate", "join"])
def test_a_mistyped_inventory_is_no_success(tmp_path, name):
    playbook(name, tmp_path / "missing.yml").failed("The inventory has no hosts")
