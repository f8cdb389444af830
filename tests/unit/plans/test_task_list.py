import itertools
import json

import pytest
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._fleet.task_list import task_list_of
from support.cluster_model import Model

LOCKING = "take-cluster-lock record-tokens-in-keyring record-node-tokens"


def task_list(model, in_play=None, **options):
    return task_list_of(model.plan(**options), in_play or list(model.surveys()), check=False)


def module_runs(model):
    return [
        {
            host: " ".join(json.loads(step)["step"] for step in own["steps"] + own["cleanup"])
            for host, own in zip(task["hosts"], task["host_steps"], strict=True)
        }
        for task in task_list(model)["tasks"]
        if not task["of_agents"]
    ]


def test_servers_wait_for_each_other_only_where_it_matters():
    assert module_runs(Model()) == [
        {"s1": LOCKING},
        {"s2": LOCKING, "s3": LOCKING},
        {"s1": "save-snapshot rotate-datastore-token"},
        {"s1": "rewrite-server-token", "s2": "rewrite-server-token", "s3": "rewrite-server-token"},
        {"s1": "restart-with-new-token"},
        {"s2": "restart-with-new-token"},
        {"s3": "restart-with-new-token"},
        {"s1": "save-snapshot verify-server-token release-cluster-lock"},
        {"s2": "verify-server-token release-cluster-lock", "s3": "verify-server-token release-cluster-lock"},
    ]


def test_a_lone_server_is_rewritten_straight_after_its_put():
    assert module_runs(Model(servers=1, datastore="sqlite")) == [
        {"s1": f"{LOCKING} save-snapshot rotate-datastore-token rewrite-server-token"},
        {"s1": "restart-with-new-token"},
        {"s1": "save-snapshot verify-server-token release-cluster-lock"},
    ]


def test_the_agents_share_one_task_and_one_list_of_steps():
    made = task_list(Model(agents=3), agent_batch="2")

    (task,) = (task for task in made["tasks"] if task["of_agents"])
    assert (task["hosts"], task["at_once"]) == ({"a1": 0, "a2": 0, "a3": 0}, 2)
    assert made["includes"]["a3"] == [made["tasks"].index(task)]


@pytest.mark.parametrize("in_play", list(itertools.permutations(["s1", "s2", "s3", "a1"])))
def test_ansible_first_receives_the_tasks_in_their_order_whichever_host_it_asks_first(in_play):
    made = task_list(Model(agents=1), in_play)

    received = dict.fromkeys(number for host in in_play for number in made["includes"][host])
    assert list(received) == list(range(len(made["tasks"])))
    assert all(number in made["includes"][host] for number, task in enumerate(made["tasks"]) for host in task["hosts"])


@pytest.mark.parametrize(
    ("in_play", "expected"),
    [
        ("s1 s2 s3 a1 a2 a3 a4", "s1 s2 s3"),
        ("a1 a2 a3 a4 s1 s2 s3", "a1 a2 s1 s2 s3"),
        ("a1 s3 a2 a3 s2 a4 s1", "a1 s3 a2"),
    ],
)
def test_only_a_host_that_names_a_task_first_and_the_next_one_are_throttled(in_play, expected):
    assert set(task_list(Model(agents=4), in_play.split())["throttled"]) == set(expected.split())


def test_only_a_host_with_a_later_task_stays_in_the_play_when_it_fails():
    tasks = task_list(Model())["tasks"]

    assert [task["staying"] for task in tasks[-4:]] == [["s3"], [], [], []]


def test_the_vault_file_has_the_token_between_the_keyring_and_the_put():
    tasks = task_list(Model(servers=1), export=True)["tasks"][:5]

    assert [task["store"] or len(task["host_steps"][0]["steps"]) for task in tasks] == [3, "pending", 3, 1, "current"]


def test_a_host_of_the_play_stands_in_for_servers_outside_it():
    made = task_list(Model(servers=2), in_play=["a1", "a2"])

    assert {host for task in made["tasks"] if not task["of_agents"] for host in task["hosts"]} == {"a1"}
    assert [task["delegates"] for task in made["tasks"][:2]] == [{"a1": "s1"}, {"a1": "s2"}]
