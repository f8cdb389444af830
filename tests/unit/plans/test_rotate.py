import pytest
from support.cluster_model import Agent, Model, member, node


def steps(plan):
    return [(wave.step.name, *wave.hosts) for wave in plan.waves]


def test_a_rotation_follows_the_nine_steps():
    assert steps(Model().plan(agent_batch="1")) == [
        ("take-cluster-lock", "s1"),
        ("take-cluster-lock", "s2", "s3"),
        ("record-tokens-in-keyring", "s1", "s2", "s3"),
        ("record-node-tokens", "s1", "s2", "s3"),
        ("save-snapshot", "s1"),
        ("rotate-datastore-token", "s1"),
        ("rewrite-server-token", "s1", "s2", "s3"),
        ("restart-with-new-token", "s1"),
        ("restart-with-new-token", "s2"),
        ("restart-with-new-token", "s3"),
        ("update-agent-token", "a1", "a2"),
        ("save-snapshot", "s1"),
        ("verify-server-token", "s1", "s2", "s3"),
    ]


def test_the_server_that_others_join_through_goes_first_and_one_without_etcd_last():
    model = Model(servers=4)
    model["s1"].datastore = "none"
    surveys = model.surveys()
    surveys["s2"]["server"] = "https://s3:6443"

    order = [
        step for step in steps(model.plan(surveys)) if step[0] in ("rotate-datastore-token", "restart-with-new-token")
    ]

    assert order == [
        ("rotate-datastore-token", "s3"),
        ("restart-with-new-token", "s3"),
        ("restart-with-new-token", "s2"),
        ("restart-with-new-token", "s4"),
        ("restart-with-new-token", "s1"),
    ]


@pytest.mark.parametrize(("batch", "size"), [("25%", 3), ("4", 4), ("100%", 10), ("1%", 1)])
def test_agent_batches(batch, size):
    plan = Model(agents=10).plan(agent_batch=batch)

    assert (plan.agents_at_once, [len(wave.hosts) for wave in plan.agents]) == (size, [10])


def test_only_agents_that_hold_a_known_token_are_touched():
    model = Model(agents=1)
    model.agents += [Agent("boot", "abcdef", "bootstrap"), Agent("odd", "other"), Agent("off", "old", reachable=False)]

    plan = model.plan()

    assert [wave.hosts for wave in plan.agents] == [["a1"]]
    assert "does not know: odd" in plan.summary[-2]
    assert "Not reached: off" in plan.summary[-1]


def test_an_agent_is_never_sent_the_server_token_where_there_is_an_agent_token():
    model = Model(agents=2, agent_token="workers")
    model["a2"].token = "old"

    assert [(wave.hosts, wave.needs) for wave in model.plan().agents] == [(["a2"], ["workers"])]


@pytest.mark.parametrize(("max_age", "rotates"), [(5, True), (3600, False)])
def test_max_age_counts_from_the_last_rotation(max_age, rotates):
    model = Model()
    model.time += 86400
    model.run(max_age=3600)
    assert model.key != "old"

    assert bool(model.plan(max_age=max_age).waves) is rotates


def control(surveys, host="s2"):
    return surveys[host]["control"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda s: s.pop("s2"), "missing from this run: s2"),
        (lambda s: s.update(s2=None), "s2 could not be reached"),
        (lambda s: [s.pop(name) for name in ("s1", "s2", "s3")], "No server is in this run"),
        (lambda s: s.update(a1={"msg": "/etc/x, line 3: broken"}), "a1 cannot be read with certainty. /etc/x, line 3"),
        (lambda s: s["a1"].update(ca_digest="d"), "different clusters: s1, s2, s3, a2 | a1"),
        (lambda s: control(s).update(members=[member("other")]), "different clusters: s1, s3 | s2"),
        (lambda s: control(s).update(apiservers=["a", "b", "c", "d"]), "one of a, b, c, d"),
        (lambda s: s["a1"].update(unwritable="/etc is read-only"), "a1 cannot be rewritten. /etc is read-only"),
        (lambda s: control(s).update(unhealthy="its API server is not ready"), "s2 is not healthy"),
        (lambda s: control(s).update(under_way="a CA rotation"), "s2 is in the middle of a CA rotation"),
        (lambda s: control(s)["stored"].update(differing=["tls/server-ca.crt"]), "a CA rotation (tls/server-ca.crt"),
        (lambda s: control(s)["passwd"].update(server="x"), "has x on disk, while the datastore has old"),
        (
            lambda s: s["s2"].update(agent_token={"fingerprint": "x", "kind": "password", "source": "/"}),
            "different agent tokens",
        ),
    ],
)
def test_refusals(spoil, cause):
    model = Model()
    surveys = model.surveys()
    spoil(surveys)

    plan = model.plan(surveys)

    assert cause in " ".join(plan.refusals)
    assert not plan.waves


@pytest.mark.parametrize(
    ("version", "answers_probe", "too_old"),
    [("v1.24.17", False, True), ("v1.28.2", False, True), ("v1.28.3", False, False), ("v1.22.4", True, False)],
)
def test_too_old_is_judged_by_the_route_and_explained_by_the_version(version, answers_probe, too_old):
    model = Model()
    surveys = model.surveys()
    surveys["s2"]["version"] = f"{version}+k3s1"
    control(surveys)["can_rotate"] = answers_probe

    assert ("too old" in str(model.plan(surveys).refusals)) is too_old


@pytest.mark.parametrize(("servers", "outage"), [(1, True), (2, True), (3, False)])
def test_the_plan_warns_where_quorum_cannot_survive_a_restart(servers, outage):
    assert any("outage" in line for line in Model(servers).plan().lines) is outage


def test_sync_refuses_where_the_evidence_is_unclear_until_it_is_given():
    model = Model(datastore="external")
    model.put(model["s1"], "one")
    model.put(model["s2"], "two")

    assert "unclear which token" in model.plan(goal="sync").refusals[0]
    model.run(goal="sync", wanted="one")
    model.assert_settled()


def test_a_live_lock_is_named_and_an_expired_one_is_not_in_the_way():
    model = Model()
    next(model.moves(model.plan()))()

    assert "Run run1 by ops@controller holds" in model.plan(dead_runs=frozenset()).refusals[0]
    model["s1"].lock["expired"] = True
    assert not model.plan(dead_runs=frozenset()).refusals


def test_the_agent_token_cannot_become_the_server_token():
    assert "every worker" in Model(agent_token="workers").plan(wanted="workers").refusals[0]


@pytest.mark.parametrize(
    ("ready", "answers", "advised"),
    [(True, True, False), (False, True, False), (True, False, False), (False, False, True)],
)
def test_deleting_a_node_is_advised_only_for_a_server_with_no_sign_of_life(ready, answers, advised):
    model = Model()
    surveys = model.surveys()
    for host in ("s1", "s2", "s3"):
        control(surveys, host)["members"].append(member("s4", answers))
        control(surveys, host)["server_nodes"].append(node("s4", ready, member="s4-1"))

    [refusal] = model.plan(surveys).refusals

    assert "missing from this run: s4" in refusal
    assert ("delete its Node" in refusal) is advised


@pytest.mark.parametrize("same", [{"member": "s2-1"}, {"address": "192.0.2.2"}])
def test_the_node_that_a_renamed_server_left_behind_is_no_missing_server(same):
    model = Model()
    surveys = model.surveys()
    for host in ("s1", "s2", "s3"):
        control(surveys, host)["server_nodes"][1].update(same)
        control(surveys, host)["server_nodes"].append(node("former", False, **same))

    assert not model.plan(surveys).refusals


@pytest.mark.parametrize(
    ("options", "exposed", "shared", "named"),
    [
        ({}, ["/config"], True, "/config on s2"),
        ({"goal": "agent"}, [], True, "/config.d on s2"),
        ({}, ["/config"], False, None),
        ({}, ["/unit"], True, None),
    ],
)
def test_the_summary_explains_a_new_warning_of_k3s_kubectl(options, exposed, shared, named):
    model = Model()
    surveys = model.surveys()
    surveys["s2"].update(exposed=exposed, shares_kubeconfig=shared)

    told = [line for line in model.plan(surveys, **options).summary if "kubectl" in line]

    assert [f"cannot read {named}," in line for line in told] == [True] * bool(named)
