import json

from ansible_collections.k3stoken.fleet.plugins.plugin_utils._fleet.script import script_of
from support.model import Model


def script(model, in_play=None, **wishes):
    return script_of(model.plan(**wishes), in_play or list(model.surveys()), check=False)


def module_runs(model):
    made = script(model)
    return [
        {
            host: " ".join(json.loads(step)["step"] for step in work["steps"] + work["cleanup"])
            for host, work in turn["work"].items()
        }
        for turn in made["opening"] + made["closing"]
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


def test_an_agent_is_named_once_and_takes_no_turn():
    made = script(Model(agents=3), agent_batch="2")

    assert (made["agents"], made["agents_at_once"]) == ({"a1": 0, "a2": 0, "a3": 0}, 2)
    assert json.dumps(made).count('"a1"') == 1


def test_the_vault_file_has_the_token_between_the_keyring_and_the_put():
    turns = script(Model(servers=1), export=True)["opening"]

    assert [turn["store"] or len(turn["work"]["s1"]["steps"]) for turn in turns] == [2, "pending", 3, 1, "current"]


def test_a_host_of_the_play_stands_in_for_servers_outside_it():
    made = script(Model(servers=2), in_play=["a1", "a2"])

    assert list(made["crew"]) == ["a1"]
    assert [turn["delegates"] for turn in made["opening"][:2]] == [{"a1": "s1"}, {"a1": "s2"}]
