import itertools
import json

import pytest
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._fleet.script import script_of
from support.model import Model


def script(model, in_play=None, **wishes):
    return script_of(model.plan(**wishes), in_play or list(model.surveys()), check=False)


def module_runs(model):
    return [
        {
            host: " ".join(json.loads(step)["step"] for step in work["steps"] + work["cleanup"])
            for host, work in zip(turn["hosts"], turn["work"], strict=True)
        }
        for turn in script(model)["turns"]
        if not turn["of_agents"]
    ]


def test_servers_wait_for_each_other_only_where_it_matters():
    assert module_runs(Model()) == [
        {"s1": "lock record"},
        {"s2": "lock record", "s3": "lock record"},
        {"s1": "save put"},
        {"s1": "rewrite", "s2": "rewrite", "s3": "rewrite"},
        {"s1": "restart"},
        {"s2": "restart"},
        {"s3": "restart"},
        {"s1": "save finish unlock"},
        {"s2": "finish unlock", "s3": "finish unlock"},
    ]


def test_a_lone_server_is_rewritten_straight_after_its_put():
    assert module_runs(Model(servers=1, datastore="sqlite")) == [
        {"s1": "lock record save put rewrite"},
        {"s1": "restart"},
        {"s1": "save finish unlock"},
    ]


def test_the_agents_share_one_turn_and_one_piece_of_work():
    made = script(Model(agents=3), agent_batch="2")

    (turn,) = (turn for turn in made["turns"] if turn["of_agents"])
    assert (turn["hosts"], turn["at_once"]) == ({"a1": 0, "a2": 0, "a3": 0}, 2)
    assert made["places"]["a3"] == [made["turns"].index(turn)]


@pytest.mark.parametrize("in_play", list(itertools.permutations(["s1", "s2", "s3", "a1"])))
def test_ansible_first_hears_of_the_turns_in_their_order_whichever_host_it_asks_first(in_play):
    made = script(Model(agents=1), in_play)

    heard = dict.fromkeys(number for host in in_play for number in made["places"][host])
    assert list(heard) == list(range(len(made["turns"])))
    assert all(number in made["places"][host] for number, turn in enumerate(made["turns"]) for host in turn["hosts"])


@pytest.mark.parametrize(
    ("in_play", "expected"),
    [
        ("s1 s2 s3 a1 a2 a3 a4", "s1 s2 s3"),
        ("a1 a2 a3 a4 s1 s2 s3", "a1 a2 s1 s2 s3"),
        ("a1 s3 a2 a3 s2 a4 s1", "a1 s3 a2"),
    ],
)
def test_only_a_host_that_names_a_turn_first_and_the_next_one_line_up_in_single_file(in_play, expected):
    assert set(script(Model(agents=4), in_play.split())["in_single_file"]) == set(expected.split())


def test_only_a_host_with_a_later_turn_stays_in_the_play_when_it_fails():
    turns = script(Model())["turns"]

    assert [turn["staying"] for turn in turns[-4:]] == [["s3"], [], [], []]


def test_the_vault_file_has_the_token_between_the_keyring_and_the_put():
    turns = script(Model(servers=1), export=True)["turns"][:5]

    assert [turn["store"] or len(turn["work"][0]["steps"]) for turn in turns] == [2, "pending", 3, 1, "current"]


def test_a_host_of_the_play_stands_in_for_servers_outside_it():
    made = script(Model(servers=2), in_play=["a1", "a2"])

    assert {host for turn in made["turns"] if not turn["of_agents"] for host in turn["hosts"]} == {"a1"}
    assert [turn["delegates"] for turn in made["turns"][:2]] == [{"a1": "s1"}, {"a1": "s2"}]
