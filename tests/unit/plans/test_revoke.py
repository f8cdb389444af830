import os

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._advised_commands import JobCommand
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import InputError
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.keyring import new_entry
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.revoke.request import RevokeRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.shared.fleet_request import FleetRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.prepare_revoke import node_names, prepare_revoke
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.run_owner import RunOwner
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.revoke_steps import PrepareForNewCAs
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.shared_steps import ReconnectAgent
from support.cluster_model import Agent, Model


def plan_of(surveys, ignored=(), **request):
    request = RevokeRequest(FleetRequest(ignored_nodes=ignored, left_out={}), **request)
    return prepare_revoke(Fleet.of(surveys), request, RunOwner(Clock(), os.getpid()))[0]


def names(plan):
    return [wave.step.name for wave in plan.waves]


def controls(surveys):
    return [survey["control"] for survey in surveys.values() if survey and survey["control"]]


def with_workers():
    model = Model(agents=2, agent_token="workers")
    model.agents.append(Agent("a3", "abcdef", "bootstrap"))
    return model


def recorded(model, stage, **request):
    """The surveys after a run that came this far, and that changed no token."""
    revocation = next(
        w.step.revocation for w in plan_of(model.surveys(), **request).waves if isinstance(w.step, PrepareForNewCAs)
    )
    surveys = model.surveys()
    for name in ("s1", "s2", "s3"):
        tokens = {"token": "old", "agent_token": model["s1"].agent_token}
        surveys[name]["control"]["checkpoints"]["revoke"] = {**revocation, **tokens, "stage": stage}
        if stage == "done":
            surveys[name].update(revocation["new"])
    return surveys


@pytest.mark.parametrize("mode", ["clients", "everything"])
def test_nothing_that_dies_can_fetch_what_replaces_it(mode):
    plan = plan_of(with_workers().surveys(), mode=mode, nodes=("a2",))

    order = names(plan)
    last = {name: place for place, name in enumerate(order)}
    assert (
        order.index("delete-tokens-and-nodes")
        < last["restart-with-new-token"]
        < order.index("replace-cas")
        < last["restart-with-new-cas"]
        < last["delete-tokens-and-nodes"]
    )
    assert (
        last["delete-tokens-and-nodes"]
        < order.index("create-bootstrap-tokens")
        < order.index("reconnect-agent")
        < order.index("verify-old-credentials-refused")
        < order.index("mark-revocation-done")
    )
    assert not [wave for wave in plan.waves if "a2" in wave.hosts]
    assert [wave.hosts for wave in plan.waves if wave.step.name == "restart-with-new-cas"] == (
        [["s1"], ["s2"], ["s3"]] if mode == "clients" else [["s1", "s2", "s3"]]
    )
    assert ("The API stays up" in " ".join(plan.lines)) == (mode == "clients")
    assert plan.confirmation


def test_a_leaked_kubeconfig_costs_no_token_and_one_restart():
    plan = plan_of(with_workers().surveys())

    assert not {"rotate-datastore-token", "rewrite-server-token", "restart-with-new-token"} & set(names(plan))
    assert any(line.startswith("Every server restarts once") for line in plan.lines)


def added_an_agent_token_later(surveys):
    entries = [("server", "old", "2020-01-01T00:00:00Z"), ("agent", "workers", "2021-01-01T00:00:00Z")]
    for control in controls(surveys):
        control["keyring"]["tokens"] = [new_entry(role, token, "current", date) for role, token, date in entries]


def has_a_copy(surveys):
    surveys["a2"]["copies"]["found"] = [
        {"place": "/user-data", "owner": "cloud-init", "tokens": ["old"], "returns": None}
    ]


@pytest.mark.parametrize(
    ("agent_token", "node", "alter", "cause"),
    [
        (None, "a2", None, "a2 holds the server token"),
        (None, "a2", lambda s: s.update(a2=None), "no agent token"),
        ("old", "a2", lambda s: s.pop("a2"), "no agent token"),
        ("workers", "s3", None, "s3 is a server"),
        ("workers", "s3", lambda s: s.pop("s3"), "s3 is a server"),
        ("workers", "a2", added_an_agent_token_later, "not been rotated since"),
        ("workers", "a2", has_a_copy, "a2 holds the server token"),
    ],
)
def test_clients_will_not_do_where_the_node_could_have_held_the_server_token(agent_token, node, alter, cause):
    surveys = Model(agent_token=agent_token).surveys()
    if alter:
        alter(surveys)

    (refusal,) = plan_of(surveys, nodes=(node,)).refusals

    assert cause in refusal
    assert "k3stoken_revoke=everything" in refusal
    assert not plan_of(surveys, nodes=(node,), mode="everything").refusals


def noted(surveys, kind, server_tokens=(), on=("s2",)):
    for host in on:
        record = {"nodes": {"a2": {"kind": kind, "server_tokens": list(server_tokens)}}}
        surveys[host]["control"]["checkpoints"]["node-tokens"] = record


@pytest.mark.parametrize(
    ("agent_token", "kind", "server_tokens", "cause"),
    [
        (None, "bootstrap", [], None),
        (None, "agent", [], "could have held"),
        (None, "password", ["older"], "could have held"),
        ("workers", "agent", [], None),
        ("workers", "password", [], "not been rotated since"),
        ("workers", "server", [], "a2 is a server"),
        ("workers", "bootstrap", ["old"], "a2 holds the server token"),
    ],
)
def test_the_servers_record_says_whether_clients_will_do(agent_token, kind, server_tokens, cause):
    surveys = Model(agent_token=agent_token).surveys()
    del surveys["a2"]
    if agent_token:
        added_an_agent_token_later(surveys)
    noted(surveys, kind, server_tokens)

    refusals = plan_of(surveys, nodes=("a2",)).refusals

    assert cause in refusals[0] if cause else not refusals


def test_a_node_s_own_files_never_speak_for_it():
    model = Model(agents=1)
    model.agents.append(Agent("a2", "abcdef", "bootstrap"))
    surveys = model.surveys()
    assert "no record of the token" in plan_of(surveys, nodes=("a2",)).refusals[0]

    noted(surveys, "password", ["old"])
    [record] = (wave.step.record for wave in model.plan(surveys).waves if wave.step.name == "record-node-tokens")
    assert record["nodes"]["a2"] == {"kind": "password", "server_tokens": ["old"]}


def test_the_record_of_a_node_outlasts_the_start_of_its_revocation():
    surveys = Model().surveys()
    del surveys["a2"]
    noted(surveys, "bootstrap")

    [record] = (w.step.record for w in plan_of(surveys, nodes=("a2",)).waves if w.step.name == "record-node-tokens")

    assert record["nodes"]["a2"]["kind"] == "bootstrap"


def test_a_server_stays_in_the_record_once_its_node_is_deleted():
    model = Model(servers=4, agent_token="workers")
    model.run()
    model.servers.pop()

    assert "s4 is a server" in plan_of(model.surveys(), nodes=("s4",), ignored=("s4",)).refusals[0]


@pytest.mark.parametrize(
    ("encryption", "phrase"),
    [
        ({"has_unused_key": True}, "turned off, and its old key is not replaced"),
        ({"foreign": "it has KMS"}, "it has KMS"),
    ],
)
def test_an_encryption_key_that_is_not_replaced_is_named(encryption, phrase):
    surveys = Model().surveys()
    nothing = {"keys": [], "digest": "", "stage": None, "modified": 0, "foreign": None, "has_unused_key": False}
    for control in controls(surveys):
        control["encryption"] = {**nothing, "is_rewriting": False, "has_kubelet": True, **encryption}

    plan = plan_of(surveys, mode="everything")

    assert phrase in " ".join(plan.lines)
    assert phrase in " ".join(plan.summary)
    assert "DIES: the key that encrypts Secrets." not in plan.lines


def test_an_agent_that_came_back_by_itself_with_its_old_keys_is_still_due():
    surveys = recorded(with_workers(), "replaced")
    revocation = surveys["s1"]["control"]["checkpoints"]["revoke"]
    surveys["s1"]["control"]["checkpoints"]["revoked-keys"] = {
        "id": revocation["id"],
        "key_ids": ["key-of-a1"],
        "stored_files": [],
    }
    for agent in ("a1", "a2", "a3"):
        surveys[agent].update(revocation["new"])
    surveys["a3"]["key_ids"] = {}

    assert plan_of(surveys).hosts_of(ReconnectAgent) == ["a1", "a3"]


def test_a_mistyped_name_is_refused_unless_it_is_vouched_for():
    surveys = with_workers().surveys()

    assert "no Node named a22" in plan_of(surveys, nodes=("a22",)).refusals[0]
    assert not plan_of(surveys, nodes=("a22",), ignored=("a22",)).refusals


@pytest.mark.parametrize("name", ["", "a1,a2", "../secrets", "a1?x", "a*", "a\nb"])
def test_a_name_is_only_ever_a_name(name):
    with pytest.raises(InputError, match="no Node's name"):
        node_names([name])
    assert node_names(["Edge-7.example", "edge-7.example "]) == ("edge-7.example",)


def test_no_node_may_join_through_a_revoked_server():
    surveys = Model().surveys()
    surveys["a1"]["server"] = "https://s3.example.com:6443"

    assert (
        "a1 join through a server that is to be revoked"
        in plan_of(surveys, nodes=("s3",), mode="everything").refusals[0]
    )


def test_nodes_outside_the_run_are_named():
    surveys = with_workers().surveys()
    del surveys["a1"], surveys["a3"]

    text = " ".join(plan_of(surveys, ignored=("a3",)).lines)

    assert "CUT OFF, since they are not in this run: a1, a3." in text
    assert "The run will end in an error. These Nodes are outside this run, and may hold a retired token: a1." in text


@pytest.mark.parametrize(("mode", "is_refused"), [("clients", False), ("everything", True)])
def test_only_a_custom_ca_that_would_be_replaced_needs_a_new_one(mode, is_refused):
    surveys = Model().surveys()
    surveys["s1"]["control"]["cas"]["tls/server-ca"]["custom"] = True

    assert ("k3stoken_ca_dir" in " ".join(plan_of(surveys, mode=mode).refusals)) == is_refused


def test_a_half_done_revocation_stops_every_other():
    model = with_workers()
    surveys = recorded(model, "replaced", nodes=("a2",))

    assert "A revocation is half done" in model.plan(surveys, goal="sync").refusals[0]
    assert str(JobCommand("revoke", {"revoke_nodes": "a2"})) in plan_of(surveys, mode="everything").refusals[0]
    assert "Another revocation is half done" in plan_of(surveys, nodes=("a1",)).refusals[0]
    rerun = plan_of(surveys)
    assert "replace-cas" not in names(rerun)
    assert rerun.hosts_of(ReconnectAgent) == ["a1", "a3"]


@pytest.mark.parametrize("mode", ["clients", "everything"])
@pytest.mark.parametrize("goal", ["sync", "server", "agent"])
def test_later_runs_bring_back_those_that_were_offline_and_never_the_revoked(mode, goal):
    model = with_workers()
    surveys = recorded(model, "done", nodes=("a2",), mode=mode)

    plan = model.plan(surveys, goal=goal)

    assert plan.hosts_of(ReconnectAgent) == ["a1", "a3"]
    assert {wave.step.ca_hash for wave in plan.agents} == {surveys["s1"]["ca_hash"]}
    assert not [wave for wave in plan.waves if "a2" in wave.hosts]
    assert "Left alone, since they were revoked: a2. Take them out of the inventory." in plan.lines


def test_a_reinstalled_host_may_have_the_name_again():
    model = with_workers()
    surveys = recorded(model, "done", nodes=("a2",))
    surveys["a2"]["client_ca"] = surveys["s1"]["client_ca"]

    assert "a2" in plan_of(surveys).hosts_of(ReconnectAgent)


@pytest.mark.parametrize("lie", [{"ca_digest": None, "ca_hash": None}, {"client_ca": "made-up"}, {"client_ca": None}])
def test_a_revoked_host_stays_out_whatever_its_files_say(lie):
    model = with_workers()
    surveys = recorded(model, "done", nodes=("a2",))
    surveys["a2"].update(lie)

    for plan in (model.plan(surveys, goal="agent"), plan_of(surveys)):
        assert plan.waves
        assert not [wave for wave in plan.waves if "a2" in wave.hosts]


def test_an_agent_that_lost_its_certificate_on_the_way_back_is_still_due():
    model = with_workers()
    surveys = recorded(model, "done")
    surveys["a3"]["client_ca"] = None

    assert "a3" in model.plan(surveys, goal="sync").hosts_of(ReconnectAgent)


def test_a_rerun_with_the_api_down_needs_every_server_that_the_run_began_with():
    surveys = recorded(with_workers(), "replaced", mode="everything")
    for control in controls(surveys):
        control.update(unhealthy="down", answers=False, members=[], server_nodes=[], other_nodes=[])
    assert "error" not in " ".join(plan_of(surveys, mode="everything").lines)
    del surveys["s3"]

    assert "missing from this run: s3" in plan_of(surveys, mode="everything").refusals[0]
    assert plan_of(surveys, mode="everything", ignored=("s3",)).waves


def test_a_revoked_server_on_an_external_datastore_must_be_stopped_first():
    surveys = Model(datastore="external").surveys()
    surveys["a1"]["server"] = "https://balancer:6443"
    for control in controls(surveys):
        control["server_nodes"][2]["address"] = "10.0.0.3"
    assert "that balancer cannot lead to s3" in plan_of(surveys, mode="everything", nodes=("s3",)).lines[-1]
    surveys["s1"]["control"]["apiservers"] = ["10.0.0.3:6443"]

    assert "s3 still serves" in plan_of(surveys, mode="everything", nodes=("s3",)).refusals[0]
