import json

from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.rounds import rounds_of
from support.model import Model


def module_runs(model):
    rounds = rounds_of(model.plan())
    return [
        {host: " ".join(step["step"] for step in steps) for host, steps in each["steps"].items()}
        for stage in ("recording", "opening", "closing")
        for each in rounds[stage]
    ]


def test_servers_wait_for_each_other_only_where_it_matters():
    assert module_runs(Model()) == [
        {"s1": "lock record"},
        {"s2": "lock record", "s3": "lock record"},
        {"s1": "snapshot put"},
        {"s1": "rewrite", "s2": "rewrite", "s3": "rewrite"},
        {"s1": "restart"},
        {"s2": "restart"},
        {"s3": "restart"},
        {"s1": "snapshot finish unlock"},
        {"s2": "finish unlock", "s3": "finish unlock"},
    ]


def test_a_lone_server_is_rewritten_straight_after_its_put():
    assert module_runs(Model(servers=1, datastore="sqlite")) == [
        {"s1": "lock record"},
        {"s1": "snapshot put rewrite"},
        {"s1": "restart"},
        {"s1": "snapshot finish unlock"},
    ]


def test_an_agent_is_named_once_beside_its_batch():
    rounds = rounds_of(Model(agents=3).plan(agent_batch="2"))

    first, second = (f"Update agents, batch {number} of 2" for number in (1, 2))
    assert rounds["agents"]["batches"] == {"a1": first, "a2": first, "a3": second}
    assert json.dumps(rounds).count('"a1"') == 1
