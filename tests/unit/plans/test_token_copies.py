"""What a plan and an audit make of copies and of stale CA hashes."""

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._audit.token_copy_checks import copy_findings
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from support.cluster_model import Model


def search(place, token="old", returns=None, cut_short=None):
    return {"found": [{"place": place, "owner": "own", "tokens": [token], "returns": returns}], "cut_short": cut_short}


def test_the_plan_and_the_summary_name_what_the_run_retires_and_no_more():
    model = Model()
    surveys = model.surveys()
    surveys["a1"]["copies"] = surveys["a2"]["copies"] = search("/seed", returns="start", cut_short="too many")
    surveys["s2"]["copies"] = search("/unrelated", "foreign", "boot")
    surveys["s1"]["control"]["objects"] = search("Secret ns/a", cut_short="too late")

    plan = model.plan(surveys)

    for text in map("\n".join, (plan.lines, plan.summary)):
        assert "on a1, a2, since it holds an old token: /seed (own, applied again at the next start)" in text
        assert all(words in text for words in ("Secret ns/a", "too many", "too late"))
        assert "/unrelated" not in text
    assert "Secret ns/a" not in str(model.plan(surveys, goal="sync").lines)
    assert "Secret ns/a" in str(model.plan(surveys, goal="agent").lines)


def test_a_server_that_would_get_the_old_token_back_is_refused_unless_allowed():
    model = Model()
    surveys = model.surveys()
    surveys["s2"]["copies"] = search("/seed", returns="boot")

    [refusal] = model.plan(surveys).refusals

    assert "s2 would get the old token back, and then fail to start: /seed" in refusal
    assert "/seed" in str(model.plan(surveys, allow_managed=True).summary)
    assert not model.plan(surveys, goal="agent").refusals


def test_a_cluster_that_no_server_searched_is_said_to_be():
    model = Model(servers=1)
    surveys = model.surveys()
    surveys["s1"]["control"]["objects"] = None

    assert "were not searched" in str(model.plan(surveys).summary)
    assert [each["id"] for each in copy_findings(Fleet.of(surveys), "old")] == ["not-audited"]


@pytest.mark.parametrize(
    ("host", "fact", "step"),
    [
        ("a2", "stale_ca_hash", "update-agent-token"),
        ("s2", "stale_ca_hash", "rewrite-server-token"),
        ("s2", "restart_pending", "restart-with-new-token"),
    ],
)
def test_a_node_on_the_right_password_may_still_be_due(host, fact, step):
    model = Model()
    surveys = model.surveys()
    surveys[host][fact] = True

    waves = model.plan(surveys, goal="sync").waves

    assert [
        (w.step.name, w.hosts)
        for w in waves
        if w.step.name in ("update-agent-token", "rewrite-server-token", "restart-with-new-token")
    ] == [(step, [host])]


def test_the_audit_grades_copies():
    model = Model(servers=1)
    model.run(wanted="new")
    surveys = model.surveys()
    surveys["a1"]["copies"], surveys["a2"]["copies"] = search("/seed", returns="start"), search("/current", "new")
    surveys["s1"]["copies"], surveys["s1"]["control"]["objects"] = search("/a", "foreign"), search("Secret ns/a")

    assert {(each["id"], each["host"]) for each in copy_findings(Fleet.of(surveys), "new")} == {
        ("token-comes-back", "a1"),
        ("token-copy", "a2"),
        ("token-copy-stale", None),
    }
