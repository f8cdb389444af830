"""Each plan is true for its distribution, and says what workloads will notice."""

import json
import os

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.revoke.request import RevokeRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.shared.fleet_request import FleetRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.prepare_revoke import prepare_revoke
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.run_owner import RunOwner
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.shared_steps import RestartOldPods
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._fleet.task_list import task_list_of
from support.cluster_model import Model


def surveys_of(model, distribution):
    surveys = model.surveys()
    for facts in surveys.values():
        facts["distribution"] = distribution
        if control := facts["control"]:
            control["outlives_service"] = distribution == "rke2" and control["datastore"] == "etcd"
    return surveys


def revocation(model, distribution="k3s", fleet=None, forks=5, **request):
    surveys, request = surveys_of(model, distribution), RevokeRequest(FleetRequest(**fleet or {}), **request)
    return prepare_revoke(Fleet.of(surveys), request, RunOwner(Clock(), os.getpid(), forks=forks))[0]


def split_roles():
    model = Model(servers=2)
    model["s1"].apiserver, model["s2"].datastore = False, "none"
    return model


@pytest.mark.parametrize(
    ("distribution", "model", "rotation", "new_client_ca"),
    [
        ("k3s", Model(servers=1), "1 member(s), etcd has no quorum", "1 member(s), etcd has no quorum"),
        ("k3s", Model(servers=2), "2 member(s), etcd has no quorum", "2 member(s), etcd has no quorum"),
        ("k3s", Model(servers=3), None, None),
        ("rke2", Model(servers=1), None, "its only API server is replaced"),
        ("rke2", Model(servers=2), None, None),
        ("rke2", Model(servers=1, datastore="sqlite"), "its only server restarts", "its only server restarts"),
        ("rke2", split_roles(), "its only server restarts", "its only server restarts"),
    ],
)
def test_an_outage_is_predicted_only_where_there_is_one(distribution, model, rotation, new_client_ca):
    rotating = " ".join(model.plan(surveys_of(model, distribution)).lines)
    revoking = " ".join(revocation(model, distribution).lines)

    assert rotation in rotating if rotation else "outage" not in rotating
    assert (new_client_ca or "The API stays up") in revoking
    assert ("etcd and the API server keep running" in rotating) == (distribution == "rke2")
    assert ("leaves etcd running" in revoking) == (distribution == "rke2")


def test_a_rotation_says_whose_containers_will_restart():
    model = Model()
    surveys = model.surveys()
    assert "containers keep running" in " ".join(model.plan(surveys).lines)
    surveys["a2"]["stop_ends_pods"] = True

    plan = model.plan(surveys)

    assert "every container on a2 will restart" in " ".join(plan.lines)
    assert "every container on a2 has restarted" in " ".join(plan.summary)
    assert "every container on" not in " ".join(model.plan(surveys, restart_agents=False).lines)


def test_every_agent_is_restarted_before_any_is_waited_for_or_the_store_is_written():
    model = Model(agents=12)
    tasks = task_list_of(revocation(model, fleet={"export": True}), list(model.surveys()), check=False)["tasks"]

    first = next(number for number, task in enumerate(tasks) if task["of_agents"])
    restart, store, wait = tasks[first : first + 3]
    assert (json.loads(restart["host_steps"][0]["steps"][0])["wait"], restart["at_once"]) == (False, 0)
    assert (store["store"], json.loads(wait["host_steps"][0]["steps"][0])["step"]) == ("current", "wait-for-agent")
    assert len(restart["hosts"]) == len(wait["hosts"]) == 12


@pytest.mark.parametrize(
    ("distribution", "mode", "agents", "forks", "warning"),
    [
        ("k3s", "clients", 5, 5, None),
        ("k3s", "everything", 200, 5, "raise --forks from 5 towards 200."),
        ("k3s", "everything", 200, 50, None),
        ("rke2", "clients", 1, 5, "those pods are evicted."),
    ],
)
def test_the_plan_warns_where_a_node_can_turn_not_ready(distribution, mode, agents, forks, warning):
    lines = revocation(Model(agents=agents), distribution, mode=mode, forks=forks).lines

    assert any("unable to renew its Lease for about" in line for line in lines)
    assert [line.endswith(warning) for line in lines if "NotReady" in line] == ([True] if warning else [])


@pytest.mark.parametrize("mode", ["clients", "everything"])
def test_pods_are_evicted_only_after_a_revocation_of_everything_has_been_marked_done(mode):
    plan = revocation(Model(), mode=mode, fleet={"restart_pods": True})

    last = [wave.step.name for wave in plan.waves[-2:]]
    assert last == (
        ["mark-revocation-done", "restart-old-pods"]
        if mode == "everything"
        else ["list-nodes-and-members", "mark-revocation-done"]
    )
    assert ("no pod is evicted" in " ".join(plan.lines)) == (mode == "clients")


@pytest.mark.parametrize(("due", "hosts"), [(0, []), (60, ["s1"]), (None, ["s1"])])
def test_sync_restarts_pods_only_where_some_may_be_old(due, hosts):
    count = None if due is None else {"due": due, "left": ["A bare pod."], "obstacles": ["A budget."] * bool(due)}

    plan = Model().plan(goal="sync", restart_pods=True, old_pods=count)

    assert (plan.hosts_of(RestartOldPods), bool(plan.waves)) == (hosts, bool(hosts))
    assert ("The run will end in an error. A budget." in plan.lines) == bool(due)
    assert ("A bare pod." in plan.summary) == (due == 0)
