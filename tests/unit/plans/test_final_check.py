"""Seeded fleets, inventories that miss some nodes, and faults: exit 0 means that the job is whole."""

import json
import random

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.step_runner import parse_step
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.final_check import check_membership
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._fleet.task_list import task_list_of
from support.cluster_model import Agent, Model, StepError, member, node

STORIES = 600


def carry_out(model, task_list, store, fails):
    """As the runner does. Returns whether nothing failed."""
    try:
        for task in task_list["tasks"]:
            if fails():
                return False
            if task["store"]:
                store[task["store"]] = task_list["pending" if task["store"] == "pending" else "exported"]
            for host, place in task["hosts"].items():
                own = task["host_steps"][place]
                for step in map(parse_step, map(json.loads, own["steps"] + own["cleanup"])):
                    model.carry_out(step, host)
    except StepError:
        return False
    return True


def run(model, draw, store, left_out, lacking, **options):
    """The exit status, and what the run said at its end."""
    surveys = {host: survey for host, survey in model.surveys().items() if host not in left_out + lacking}
    if not surveys:
        return 1, ""
    plan = model.plan(surveys, export=True, left_out={host: [host] for host in left_out}, **options)
    if plan.refusals:
        return 1, ""

    def fails():
        if draw.random() < 0.02:  # An autoscaler adds a machine, with the token that it was once given.
            model.agents.append(Agent(f"late{len(model.agents)}", model.first_token))
        if draw.random() < 0.02:
            draw.choice(model.servers).accepts = None
        return draw.random() < 0.02

    seen = Fleet.of(surveys).membership
    late = len(model.agents)
    if not carry_out(model, task_list_of(plan, list(surveys), check=False), store, fails):
        return 1, ""
    if not plan.after_agents:  # With nothing to do, the survey is the last word.
        del model.agents[late:]
    membership = {**seen, "nodes": [node(each.name) for each in model.servers + model.agents]}
    verdict = check_membership(plan.scope, membership)
    return int(bool(verdict.failures)), " ".join(plan.summary + verdict.notes)


def test_exit_0_means_that_every_node_has_the_token_or_is_named_and_the_store_has_it():
    statuses, named = [], 0
    for seed in range(STORIES):
        draw, store = random.Random(seed), {}
        servers, datastore = draw.choice([(1, "sqlite"), (3, "etcd"), (2, "external")])
        model = Model(servers, draw.randint(0, 6), datastore, draw.choice([None, "workers"]))
        model.first_token = model.saved["node"]
        goal = draw.choice(["server", "server", "agent"])
        for each in (goal, draw.choice([goal, "sync"])):
            fates = {host.name: draw.choices("xlma", [20, 2, 1, 1])[0] for host in model.servers + model.agents}
            left_out, lacking, ignored = ([host for host in fates if fates[host] == fate] for fate in "lma")
            before = model.servers[0].agent_token or model.key

            status, said = run(model, draw, store, left_out, lacking + ignored, goal=each, ignored_nodes=tuple(ignored))

            statuses.append(status)
            wanted = model.servers[0].agent_token or model.key
            if status == 0:
                assert store["current"] == {"server": model.key, "agent": model.servers[0].agent_token}, seed
                assert all(server.token == model.key for server in model.servers), seed
                # A rotation that leaves the agents' token alone does not answer for what an earlier run left.
                answers = each == "sync" or wanted != before
                behind = [agent.name for agent in model.agents if agent.token != wanted and answers]
                assert all(name in said for name in behind), seed
                named += len(behind)
            for server in model.servers:
                server.accepts or model.start(server)
    assert min(statuses.count(0), statuses.count(1), 2 * named) > STORIES / 4


def scope(**more):
    membership = {"nodes": [], "members": [member("s1")]}
    return {
        "membership": membership,
        "nodes": ["s1"],
        "left_out": {},
        "ignored": [],
        "retires": True,
        "restores": False,
        "renews": False,
        "joining": {},
        **more,
    }


@pytest.mark.parametrize(
    ("left_out", "passes"),
    [
        ({"W1.example.com": ["W1.example.com"], "x": ["x", "192.0.2.2"]}, True),
        ({"alias": ["alias"], "x": ["x", "192.0.2.2"]}, True),
        ({"x": ["x", "192.0.2.2"]}, False),
    ],
)
def test_a_host_that_was_left_out_stands_for_one_node_only(left_out, passes):
    membership = {"nodes": [node("w1"), node("ip-2", address="192.0.2.2")], "members": []}

    verdict = check_membership(scope(left_out=left_out), membership)

    assert [": w1." in failure for failure in verdict.failures] == ([] if passes else [True])


def test_a_member_that_came_during_the_run_is_a_failure():
    assert (
        "retired token: s2."
        in check_membership(scope(), {"nodes": [], "members": [member("s1"), member("s2")]}).failures[0]
    )


def test_a_join_is_whole_once_the_cluster_has_each_node():
    joining = scope(retires=False, joining={"good": "n1", "absent": "n2", "failed": "n3"})

    [failure] = check_membership(joining, {"nodes": [node("n1")], "members": []}, ["failed"]).failures

    assert "does not count n2 as joined" in failure
