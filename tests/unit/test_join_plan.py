import re

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._distribution import K3S, RKE2
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import InputError
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.join.orders import Applicant, Options, make_plan
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.join.wishes import join_url, node_config

NEW = {
    "node_name": "n",
    "role": None,
    "running": False,
    "ca_hash": None,
    "binaries": {"k3s": "/k3s"},
    "architecture": "x86_64",
}
JOINED = {"role": "agent", "running": True, "ca_hash": "ours"}
UNKNOWN, GONE, READY = ({"exists": n > 0, "ready": n > 1, "password_hash": n and "hash"} for n in range(3))


def plan(facts=(), known=UNKNOWN, role="agent", config=(), matches=False, twins=1, cluster=(), **options):
    applicant = Applicant(role, {**NEW, **dict(facts)}, dict(config), matches)
    about = {
        "distribution": "k3s",
        "ca_hash": "ours",
        "url": "https://s1:6443",
        "datastore": "etcd",
        "has_agent_token": False,
        "settings": {"cluster-cidr": ["10.1.0.0/16"]},
        "nodes": {"n": known},
        "join_tokens": [],
        **dict(cluster),
    }
    lenders = {"s1": {**NEW, **JOINED}}
    return make_plan({f"h{n}": applicant for n in range(twins)}, about, lenders, Options(**options))


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ({"facts": {"ca_hash": "theirs"}}, "belongs to another cluster, with the CA hash theirs and not ours"),
        ({"facts": JOINED, "role": "server"}, "set up as agent"),
        ({"twins": 2}, "h0 and h1 would have one node name, n"),
        ({"known": GONE}, "under another node password. If this host was reinstalled"),
        ({"known": READY, "replace": True}, "that Node is Ready"),
        ({"agent_credential": "agent-token"}, "a worker must not get the server token"),
        ({"role": "server", "cluster": {"datastore": "sqlite"}}, "sqlite can have only one server"),
        ({"role": "server", "config": {"cluster-cidr": "10.2.0.0/16"}}, "must agree on cluster-cidr"),
        ({"facts": {"binaries": {}, "architecture": "aarch64"}, "install": "server"}, "architecture, aarch64"),
        ({"facts": {"binaries": {}}, "install": "file"}, "k3stoken_binary"),
    ],
)
def test_refusals(case, cause):
    made = plan(**case)

    assert cause in made["refusals"]["h0"]
    assert (made["orders"], made["mint"], made["replace"]) == ({}, [], [])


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

    assert (len(made["orders"]), len(made["mint"]), made["replace"], made["needs_secrets"]) == (
        joins,
        joins,
        replaced,
        False,
    )


def test_a_token_that_a_killed_run_left_is_revoked():
    left = plan()["mint"][0]["name"]

    made = plan(JOINED, READY, cluster={"join_tokens": [left, "k3stoken-join-of-another-run"]})

    assert made["revoke"] == [{"name": left}]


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
