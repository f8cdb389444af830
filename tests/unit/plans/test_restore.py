"""What a restore's plan makes of earlier runs. Above all, it must not reset a second time."""

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._advised_commands import JobCommand, option
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import RefusedError
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.final_check import check_membership
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.plan import Run
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.restore.plan_restore import (
    plan_after_reset,
    plan_restore,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.restore.request import (
    ChosenSnapshot,
    OpenedSnapshot,
    RestoreHosts,
    RestoreRequest,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.shared.fleet_request import FleetRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.restore_steps import (
    RejoinServer,
    ResetFromSnapshot,
    StopServer,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.shared_steps import (
    CreateBootstrapTokens,
    ReconnectAgent,
    RestartOldPods,
)
from support.cluster_model import EPOCH, Model, member, node
from support.revocation_model import NEW, OLD, revoked

CA, DAY = "c" * 64, 86400
RESTORE = {
    "id": "first",
    "begun": EPOCH,
    "asked": "latest",
    "digest": "d1",
    "seed": "s1",
    "url": "https://s1:6443",
    "ca_hash": CA,
    "snapshot_token": "older",
    "token": "old",
    "agent_token": None,
}


def run_at(later):
    return Run({"run": "r1", "name": "us", "machine": "here", "pid": 1}, EPOCH + later)


def restored(stages=("done",) * 3):
    surveys = Model().surveys()
    for number, stage in enumerate(stages, 1):
        state = {"journal": RESTORE, "stage": stage, "since": EPOCH + 60, "enable": True, "own_server": None}
        surveys[f"s{number}"]["control"].update(
            checkpoints={"restore": state} if stage else {}, member_since=EPOCH + 30
        )
    return surveys


def with_s3_out(surveys, joined=EPOCH - DAY, has_node=True):
    for server in ("s1", "s2"):
        nodes = [node(name) for name in ("s1", "s2", "s3")[: 2 + has_node]]
        surveys[server]["control"].update(members=[member("s1"), member("s2")], server_nodes=nodes)
    gone = {"members": [], "server_nodes": [], "other_nodes": [], "checkpoints": {}}
    surveys["s3"]["control"].update(unhealthy="no quorum", member_since=joined, **gone)
    return surveys


def restore(surveys, later=120, digest="d1", offline=(), trust=OLD, fleet=None, **request):
    restore_facts = {"bare": False, "obstacle": None, "free": 1 << 40, "wants_etcd": True, "encrypts": False}
    facts_by_host = {
        host: {**restore_facts, "reconnected_after": None if host in offline else "first"} for host in surveys
    }
    contents = {"kind": "etcd", "digest": digest, "size": 1, "sealed": {}, "nodes": ["a1", "a2"], "versions": []}
    choice = ChosenSnapshot("s1", {"place": "/snapshot", "name": "snapshot", "taken": EPOCH - DAY})
    opened = OpenedSnapshot(choice, contents, "older", None, **trust, encrypted=False)
    asked = {"snapshot": "snapshot", **request}
    return plan_restore(
        RestoreHosts(Fleet.of(surveys), facts_by_host),
        RestoreRequest(FleetRequest(**fleet or {}), **asked),
        opened,
        run_at(later),
    )


def sync(surveys, goal="sync", **request):
    return plan_after_reset(Fleet.of(surveys), FleetRequest(goal=goal, **request), run_at(DAY))


def test_the_same_snapshot_is_not_put_in_place_twice_unless_that_is_asked_for():
    assert not restore(restored()).waves
    with pytest.raises(RefusedError, match=r"has run on it since.*k3stoken_restore_again"):
        restore(restored(), later=DAY)
    assert restore(restored(), again=True).hosts_of(ResetFromSnapshot) == ["s1"]
    assert restore(restored(), digest="d2").hosts_of(ResetFromSnapshot) == ["s1"]


def test_a_rerun_brings_back_only_those_that_were_offline():
    plan = restore(with_s3_out(restored()), offline=["a2"])

    assert [plan.hosts_of(kind) for kind in (ResetFromSnapshot, StopServer, RejoinServer, ReconnectAgent)] == [
        [],
        ["s3"],
        ["s3"],
        ["a2"],
    ]


def test_sync_brings_in_a_late_server_and_the_snapshot_still_counts_as_restored():
    plan = sync(with_s3_out(restored()))

    assert [plan.hosts_of(kind) for kind in (ResetFromSnapshot, RejoinServer, ReconnectAgent)] == [[], ["s3"], []]
    assert [wave.step.restore["digest"] for wave in plan.waves if isinstance(wave.step, StopServer)] == ["d1"]


def test_every_server_has_stopped_before_any_data_moves():
    steps = [(wave.step.name, wave.hosts) for wave in restore(Model().surveys()).before_agents[2:5]]

    assert steps == [
        ("stop-server", ["s1", "s2", "s3"]),
        ("move-datastore-aside", ["s1", "s2", "s3"]),
        ("reset-from-snapshot", ["s1"]),
    ]


def test_peers_whose_data_is_aside_already_are_stopped_before_the_restored_server_starts():
    plan = restore(restored(["reset", "halted", "halted"]))

    assert [(wave.step.name, wave.hosts) for wave in plan.before_agents[:2]] == [
        ("stop-server", ["s2", "s3"]),
        ("start-first-server", ["s1"]),
    ]


def test_a_healthy_server_without_etcd_that_missed_the_restore_is_restarted():
    surveys = restored(["done", "done", None])
    surveys["s3"]["control"].update(datastore="none", member=None, members=[])

    assert [restore(surveys).hosts_of(kind) for kind in (StopServer, RejoinServer)] == [["s3"], ["s3"]]


def test_the_plan_and_the_summary_name_the_pods_and_a_rerun_can_restart_them():
    plan = restore(Model().surveys())
    assert all("from before the restore" in " ".join(said) for said in (plan.lines, plan.summary))
    assert (option("restart_pods") in " ".join(plan.lines), plan.waves[-1].step.name) == (True, "list-old-pods")
    assert restore(Model().surveys(), fleet={"restart_pods": True}).waves[-1].step == RestartOldPods(None)

    def rerun(due):
        return restore(restored(), fleet={"restart_pods": True, "old_pods": {"due": due, "left": [], "obstacles": []}})

    assert (rerun(3).waves[-1].step, rerun(3).before_agents, rerun(0).waves) == (RestartOldPods(EPOCH + 60), [], [])


def test_latest_is_refused_where_it_has_moved_on_while_hosts_were_offline():
    with pytest.raises(RefusedError, match="now means another snapshot"):
        restore(restored(), digest="d2", offline=["a2"], snapshot="latest")


def test_two_sets_of_servers_that_both_serve_are_no_success():
    surveys = restored(["done", None, None])
    surveys["s1"]["control"]["members"] = [member("s1")]
    for server in ("s2", "s3"):
        surveys[server]["control"]["members"] = [member("s2"), member("s3")]

    with pytest.raises(RefusedError, match="different clusters"):
        restore(surveys)
    assert sync(surveys) is None  # Which leaves it to the same refusal.


def test_a_server_that_was_taken_out_after_a_restore_is_no_sign_of_a_reset():
    assert sync(with_s3_out(restored(), joined=EPOCH + 30, has_node=False)) is None


def test_a_restore_whose_servers_someone_has_started_again_is_not_resumed():
    with pytest.raises(RefusedError, match="Someone has started s1, s2, s3"):
        restore(restored(["halted"] * 3))


@pytest.mark.parametrize(
    ("stages", "goal", "named"),
    [(["halted"] * 3, "sync", "k3stoken.fleet.restore"), (["back", "joining", "halted"], "server", "fleet.sync")],
)
def test_other_jobs_refuse_while_a_restore_is_half_done(stages, goal, named):
    assert named in sync(restored(stages), goal).refusals[0]


def test_an_agent_of_another_cluster_is_not_taken_along():
    surveys = with_s3_out(restored())
    surveys["a2"].update(ca_hash="f" * 64, ca_digest="f" * 64)

    assert "another cluster than a2" in sync(surveys).refusals[0]


def test_a_live_server_outside_the_run_is_refused():
    surveys = Model().surveys()
    del surveys["s3"]

    assert "alive and not in this run, so they would go on with the old data: s3" in restore(surveys).refusals[0]


def test_a_ready_agent_outside_the_run_fails_it_and_a_node_that_was_long_gone_is_only_named():
    surveys = Model().surveys()
    del surveys["a2"]

    verdict = check_membership(
        restore(surveys).scope, {"nodes": list(map(node, ["s1", "a1", "a2", "a9"])), "members": []}
    )

    assert "were not brought back: a2." in verdict.failures[0]
    assert "were not in this run: a9." in verdict.notes[0]


UNDONE = "It brings the revoked CAs back, so what was revoked works again. To revoke again, run:"


def on_bootstrap_tokens():
    model = Model()
    for agent in model.agents:
        agent.kind = "bootstrap"
    return model.surveys()


def with_new_token(plan):
    return [
        text.split()[-1]
        for wave in plan.waves
        if isinstance(wave.step, CreateBootstrapTokens)
        for text in wave.step.tokens.values()
    ]


@pytest.mark.parametrize("mode", NEW)
@pytest.mark.parametrize(("stage", "missed"), [("done", ["a2"]), ("replacing", ["s2", "a2"])])
def test_a_snapshot_from_before_a_revocation_is_restored_with_a_warning(mode, stage, missed):
    plan = restore(revoked(on_bootstrap_tokens(), mode, stage, missed=missed))

    assert (plan.refusals, plan.hosts_of(ResetFromSnapshot), with_new_token(plan)) == ([], ["s1"], ["a1"])
    assert {plan.ca_hash, *(wave.step.ca_hash for wave in plan.agents)} == {CA}
    again = JobCommand("revoke", {"revoke": mode} if mode == "everything" else {})
    assert all(f"{UNDONE} {again}" in " ".join(said) for said in (plan.lines, plan.summary))


@pytest.mark.parametrize("mode", NEW)
def test_a_snapshot_of_after_a_revocation_undoes_nothing_but_gives_up_one_that_is_half_done(mode):
    done, half = (
        restore(revoked(on_bootstrap_tokens(), mode, stage), trust=NEW[mode]) for stage in ("done", "replaced")
    )

    assert ("WARNING" in " ".join(done.lines + done.summary), with_new_token(done)) == (False, [])
    assert "gives up a revocation that was half done" in half.summary[-1]


def test_a_host_that_was_revoked_gets_nothing_from_a_restore():
    plan = restore(revoked(Model().surveys(), "clients", revoked_nodes=["a2"]))

    assert "a2" not in {host for wave in plan.waves for host in wave.hosts}
    assert "k3stoken_revoke_nodes=a2" in plan.summary[-2]
    assert check_membership(plan.scope, {"nodes": list(map(node, ["s1", "a1", "a2"])), "members": []}) == ([], [])


def test_a_revocation_lets_no_stranger_into_a_restore():
    foreign = {"ca_hash": "f" * 64, "ca_digest": "f" * 64, "client_ca": "theirs"}
    surveys = revoked(Model().surveys(), "everything")

    assert "another cluster than" in restore(surveys, trust=foreign).refusals[0]
    surveys["a2"].update(foreign)
    assert "another cluster than a2," in restore(surveys).refusals[0]


def test_a_server_that_was_offline_while_a_revocation_was_undone_is_brought_in():
    surveys = revoked(with_s3_out(restored()), "everything", missed=["s1", "s2", "a1", "a2"])

    assert sync(surveys).hosts_of(RejoinServer) == restore(surveys).hosts_of(RejoinServer) == ["s3"]


def test_the_last_restore_run_again_does_not_close_a_later_revocation():
    with pytest.raises(RefusedError, match=r"a revocation was begun since.*k3stoken_restore_again"):
        restore(revoked(restored(), "clients", "replaced"), offline=["a2"])
