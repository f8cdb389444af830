import re

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._distribution import K3S, RKE2
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import InputError
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.join.check_request import join_url, node_config
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.join_steps import (
    DeleteNode,
    JoinNode,
    ResumeServerJoin,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.shared_steps import (
    CreateBootstrapTokens,
    DeleteBootstrapTokens,
    ReconnectAgent,
)
from support.cluster_model import member
from support.join_model import JOINED, LOCK, plan, steps_of
from support.revocation_model import NEW, OLD, revocation_of

GONE, READY = "gone", "ready"
SERVER = {"role": "server", "facts": {"role": "server", "ca_hash": "ours"}}


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ({"facts": {"ca_hash": "theirs"}}, "belongs to another cluster, with the CA hash theirs and not ours"),
        ({"facts": JOINED, "role": "server"}, "set up as agent"),
        ({"twins": 2}, "h0 and h1 would have one node name, n"),
        ({"known": GONE}, "under another node password. If this host was reinstalled"),
        ({"known": READY, "replace": True}, "that Node is Ready"),
        ({"agent_credential": "agent-token"}, "a worker must not get the server token"),
        ({"role": "server", "server_facts": {"datastore": "sqlite"}}, "sqlite can have only one server"),
        ({"role": "server", "config": {"cluster-cidr": ["10.2.0.0/16"]}}, "must agree on cluster-cidr"),
        ({"facts": {"binaries": {}, "architecture": "aarch64"}, "install": "server"}, "architecture, aarch64"),
        ({"facts": {"binaries": {}}, "install": "file"}, "k3stoken_binary"),
        ({"role": "server", "members": [member("s2", False)]}, "not healthy, and one more member"),
        ({"role": "server", "members": [member("s2", learner=True)]}, "s2-1 is still joining"),
        ({"role": "server", "others": [{"trouble": "its API server is not ready"}]}, "s2: its API server is not ready"),
        ({"role": "server", "others": [{"token": "another"}]}, "disagree on a token"),
        ({"role": "server", "settings_from": "s9"}, "names no healthy server. Give one of s1."),
        ({**SERVER, "known": GONE, "matches": True, "members": [member("n", False)]}, "set k3stoken_replace_nodes"),
        ({**SERVER, "known": GONE, "matches": True, "members": [member("n")], "replace": True}, "member is running"),
    ],
)
def test_refusals(case, cause):
    made = plan(**case)

    assert cause in made.refused_hosts["h0"]
    assert not made.waves


@pytest.mark.parametrize(
    ("case", "joins", "replaced"),
    [
        ({"facts": JOINED, "known": READY}, False, []),
        ({"facts": {**JOINED, "running": False}, "known": GONE, "matches": True}, False, []),
        ({"facts": JOINED}, True, []),
        ({"known": GONE, "matches": True}, True, []),
        ({"known": GONE, "replace": True}, True, ["n"]),
    ],
)
def test_who_joins(case, joins, replaced):
    made = plan(**case)

    assert (len(steps_of(made, JoinNode)), len(steps_of(made, CreateBootstrapTokens)), made.holders) == (
        joins,
        joins,
        {},
    )
    assert [step.node for step in steps_of(made, DeleteNode)] == replaced


def test_a_token_that_a_killed_run_left_is_revoked():
    [left] = steps_of(plan(), CreateBootstrapTokens)[0].tokens

    made = plan(JOINED, READY, join_tokens=[left, "k3stoken-join-of-another-run"])

    assert steps_of(made, DeleteBootstrapTokens) == [DeleteBootstrapTokens([left])]


def test_an_unhealthy_member_holds_no_agent_back():
    assert steps_of(plan(members=[member("s2", False)]), JoinNode)


def test_a_reinstalled_servers_member_is_removed_first_though_its_node_still_looks_ready():
    made = plan(**SERVER, known=READY, matches=True, members=[member("s2"), member("n", False)], replace=True)

    assert [wave.step.name for wave in made.waves] == [
        "take-cluster-lock",
        "record-node-tokens",
        "delete-node",
        "join-node",
        "list-nodes-and-members",
    ]
    assert steps_of(made, DeleteNode) == [DeleteNode("n", member("n")["id"], True)]


@pytest.mark.parametrize(("before", "snapshot", "even"), [(1, True, True), (2, False, False), (3, False, True)])
def test_a_snapshot_precedes_the_second_member_and_an_even_number_is_named(before, snapshot, even):
    made = plan(role="server", members=[member(f"s{n}") for n in range(2, before + 1)])

    assert [wave.step.name for wave in made.waves] == [
        "take-cluster-lock",
        "record-node-tokens",
        *["save-snapshot"] * snapshot,
        "join-node",
        "list-nodes-and-members",
    ]
    assert any("even number" in line for line in made.lines) is even


@pytest.mark.parametrize("server_facts", [{}, {"cluster": None, "trouble": "its API server is not ready"}])
def test_a_join_that_was_cut_short_is_resumed_with_or_without_an_api(server_facts):
    made = plan({"role": "server", "unfinished": True}, role="server", server_facts=server_facts)

    assert ([wave.step for wave in made.before_agents], made.refusals) == ([ResumeServerJoin(True)], [])


def after(mode, facts, stage="done", revoked_nodes=(), **case):
    facts = facts and {**JOINED, "has_ca": True, **facts}
    return plan(
        facts,
        server_facts={"checkpoints": {"revoke": revocation_of(mode, stage, revoked_nodes)}},
        trust=NEW[mode],
        **case,
    )


@pytest.mark.parametrize("mode", NEW)
@pytest.mark.parametrize("facts", [OLD, {**OLD, "running": False}, {**OLD, "client_ca": None}])
def test_an_agent_that_missed_a_revocation_is_brought_back_if_it_is_the_same_machine(mode, facts):
    made = after(mode, facts, known=GONE, matches=True)

    [back], [mint] = steps_of(made, ReconnectAgent), steps_of(made, CreateBootstrapTokens)
    assert (back.ca_hash, [back.token], steps_of(made, JoinNode)) == (NEW[mode]["ca_hash"], list(mint.tokens), [])
    assert steps_of(made, DeleteBootstrapTokens) == [DeleteBootstrapTokens([back.token])]
    assert "another node password" in after(mode, facts, known=GONE).refused_hosts["h0"]


@pytest.mark.parametrize("mode", NEW)
def test_a_revocation_changes_nothing_for_other_hosts(mode):
    assert after(mode, NEW[mode], known=READY).lines == ["h0: has joined"]
    assert "another cluster" in after(mode, {"ca_hash": "theirs", "client_ca": "theirs"}).refused_hosts["h0"]


@pytest.mark.parametrize("mode", NEW)
@pytest.mark.parametrize("name", ["n", "h0"])
def test_a_host_that_was_revoked_joins_only_once_it_is_reinstalled(mode, name):
    for left in (OLD, {**OLD, "role": None, "running": False, "client_ca": None}):
        made = after(mode, left, revoked_nodes=[name], replace=True)
        assert "This host was revoked" in made.refused_hosts["h0"]
        assert not made.waves
    assert steps_of(after(mode, (), revoked_nodes=[name]), JoinNode)
    assert after(mode, NEW[mode], revoked_nodes=[name], known=READY).lines == ["h0: has joined"]


def test_a_server_that_missed_a_change_of_cas_has_not_joined():
    made = after("clients", {**OLD, "role": "server"}, role="server", known=GONE, matches=True)

    assert "other CAs than its cluster" in made.refused_hosts["h0"]


def test_no_host_joins_while_a_revocation_is_half_done():
    made = after("clients", (), stage="replaced")

    assert "A revocation is half done" in made.refusals[0]
    assert not made.waves


def test_a_rotations_lock_keeps_a_join_out():
    assert "Run other by ops holds the cluster lock on s1" in plan(server_facts={"lock": LOCK}).refusals[0]


@pytest.mark.parametrize(
    ("given", "distribution", "url"),
    [
        ("lb.test", K3S, "https://lb.test:6443"),
        ("https://lb.test:443/", K3S, "https://lb.test:443"),
        ("192.0.2.1", RKE2, "https://192.0.2.1:9345"),
        *(
            (form, K3S, "https://[fd00::1]:6443")
            for form in ("fd00::1", "[fd00::1]", "https://fd00::1:6443", "[fd00::1]:6443")
        ),
    ],
)
def test_join_urls(given, distribution, url):
    assert join_url(given, distribution) == url


@pytest.mark.parametrize(
    ("wanted", "named"),
    [
        *(({"labels": {"a": odd}}, ascii(f"a={odd}")) for odd in ("{{ x }}", "50%", "$x", "it's", "a,b=c")),
        ({"labels": {"node-role.kubernetes.io/worker": True}}, "'node-role.kubernetes.io/worker=true'"),
        ({"taints": ["a=$b:NoSchedule"]}, "'a=$b:NoSchedule'"),
        ({"node_name": 'n"1'}, "'n\"1'"),
        ({"config": {"token": "x"}}, "'token'"),
        ({"config": {"a": {"b": 1}}}, "'a'"),
    ],
)
def test_text_that_k3s_would_misread_is_refused_by_name(wanted, named):
    with pytest.raises(InputError, match=re.escape(named)):
        node_config(wanted)
