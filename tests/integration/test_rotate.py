"""The rotate playbook on folder hosts."""

import pytest
from support.cluster_checks import (
    assert_lasts,
    assert_on_token,
    fingerprint,
    keyring_of,
    readable_by_others,
    server_token,
    state_of,
    watching_arguments,
)
from support.frontends import Unsafe, playbook
from support.marks import LONG, long

NEW = "new-s3cret-6f1d"
AWKWARD = Unsafe("a'b\"c$HOME%n{{x}}#\\é")


@pytest.mark.parametrize("dialect", ["new", long("old")])
def test_ha_fleet_rotates_once_and_stays_there(lab, dialect):
    cluster = lab.cluster(servers=["flag", "config", "none"], agents=["env", "token-file"], dialect=dialect)
    old = cluster.token

    run = playbook("rotate", cluster.inventory, k3stoken_new_token=NEW).succeeded()

    play = run.output[run.output.index("\nPLAY [") :]  # Before that, Ansible's own libraries may print warnings.
    assert len([line for line in play.splitlines() if not line.startswith("Waiting for")]) <= 96
    assert "{" not in run.output
    assert "DEPRECATION" not in run.output
    assert not readable_by_others(cluster.hosts, NEW, old)
    assert cluster.datastore_keys() == [fingerprint(NEW)]
    keyrings = [keyring_of(server) for server in cluster.servers]
    assert keyrings[0] == keyrings[1] == keyrings[2]
    entries = {entry["password"]: (entry["state"], len(entry["snapshots"])) for entry in keyrings[0]["tokens"]}
    assert entries == {old: ("retired", 1), NEW: ("current", 1)}

    before = state_of(cluster)
    again = playbook("rotate", cluster.inventory, k3stoken_new_token=NEW).succeeded()
    assert set(again.changed.values()) == {0}
    assert state_of(cluster) == before
    assert_lasts(cluster, NEW, old)


def test_generated_token_shows_nowhere(lab):
    cluster = lab.cluster(servers=["env"], agents=["drop-in"], datastore="sqlite", token="old-only-here-91c2")

    with watching_arguments() as command_lines:
        run = playbook("rotate", cluster.inventory, "-vvvv", "--diff", env={"ANSIBLE_PIPELINING": "0"}).succeeded()

    new = server_token(cluster["s1"])
    assert len(new) == 32
    assert any("AnsiballZ__steps" in line for line in command_lines)
    assert not [text for text in [run.output, *command_lines] if new in text or cluster.token in text]
    assert "There will be an outage" in run.output
    assert len(list((cluster["s1"].root / "var/lib/rancher/k3s/server/db/snapshots").glob("k3stoken-*.db"))) == 2
    assert_lasts(cluster, new, cluster.token)


@LONG
def test_two_servers_on_an_external_datastore(lab):
    cluster = lab.cluster(servers=["config", "env"], agents=["flag"], datastore="external")

    run = playbook("rotate", cluster.inventory, k3stoken_new_token=AWKWARD).succeeded()

    assert "yours to back up" in run.output
    assert_lasts(cluster, AWKWARD, cluster.token)


@LONG
def test_separate_agent_token_and_bootstrap_agents_are_left_alone(lab):
    cluster = lab.cluster(servers=["config", "flag"], agents=["env", "bootstrap"], agent_token="agent-s3cret")
    before = state_of(cluster)

    playbook("rotate", cluster.inventory, k3stoken_new_token=f"K10{cluster.ca_hash}::server:{NEW}").succeeded()

    after = state_of(cluster)
    assert (after["a1"], after["a2"]) == (before["a1"], before["a2"])
    assert_lasts(cluster, NEW, cluster.token)
    assert all(server.accepts_node("agent-s3cret") and not server.accepts_node(NEW) for server in cluster.servers)


def test_a_server_that_stays_down_stops_the_run_and_a_rerun_finishes(lab):
    cluster = lab.cluster(servers=["config", "config", "config"], agents=["env"], token="old-only-here-55ab")
    line = "critical configuration value mismatch between servers"
    cluster["s2"].fault("start-dies", line=line)
    before = state_of(cluster)

    with watching_arguments() as command_lines:
        run = playbook("rotate", cluster.inventory, "-vvvv", "--diff", k3stoken_new_token="new-only-here-55ab")

    run.failed("did not come up", line, "a setting that all servers must share differs")
    new = server_token(cluster["s1"])
    assert new == "new-only-here-55ab"
    assert not [text for text in [run.output, *command_lines] if new in text or cluster.token in text]
    assert not readable_by_others(cluster.hosts, new, cluster.token)
    assert cluster["s3"].pid() == before["s3"][0]
    assert state_of(cluster)["a1"] == before["a1"]

    cluster["s2"].clear_faults()
    playbook("rotate", cluster.inventory).succeeded()

    assert_on_token(cluster, new, cluster.token)


def test_an_agent_that_fails_stops_the_later_batches(lab):
    cluster = lab.cluster(servers=["config"], agents=["env", "env"], datastore="sqlite")
    for agent in cluster.agents:
        agent.fault("start-dies", line="Cannot use two forms of the same flag")

    run = playbook("rotate", cluster.inventory, k3stoken_new_token=NEW, k3stoken_agent_batch="1").failed()

    last_word = run.output.rpartition(" : Summary]")[2]
    assert "two forms" in last_word
    assert "run `ansible-playbook k3stoken.fleet.rotate` again" in last_word
    assert "{" not in last_word
    assert sorted(agent.configured_token().endswith(NEW) for agent in cluster.agents) == [False, True]
    assert not cluster["s1"].path(f"{cluster['s1'].server_dir}/k3stoken/lock.json").exists()
