"""A cluster and the hosts that would join it, as a few facts, to try the pure plan against."""

from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.host_questions import Reply
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.join.plan_join import JoinHosts, plan_join
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.join.plan_one_host import JoinRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.plan import Run
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.join_steps import (
    CompareNodePassword,
    ReadNodePasswordHashes,
)

from .cluster_model import member, node

HOLDER = {"run": "other", "name": "ops", "machine": "m", "pid": 1}
LOCK = {"holder": HOLDER, "expires": "2099-01-01T00:00:00Z", "expired": False}
JOINED = {"role": "agent", "running": True, "ca_hash": "ours"}
NEW = {
    "node_name": "n",
    "role": None,
    "running": False,
    "ca_hash": None,
    "has_ca": False,
    "client_ca": None,
    "has_node_password": True,
    "binaries": {"k3s": "/k3s"},
    "architecture": "x86_64",
    "member": None,
    "unfinished": False,
    "own_settings": [],
    "certificates": None,
    "server_facts": None,
}


class AnsweredQuestions:
    """An inquiry in which every host has answered already."""

    def __init__(self, matches):
        self.open = {}
        self._answers = {ReadNodePasswordHashes: {"by_node": {"n": "hash"}}, CompareNodePassword: matches}

    def ask(self, _, step):
        return Reply(self._answers.get(type(step)))


def server_facts_of(settings=(), environment=(), files=(), **more):
    return {
        "distribution": "k3s",
        "datastore": "etcd",
        "apiserver": True,
        "trouble": None,
        "token": "server-token",
        "agent_token": None,
        "lock": None,
        "generation": 0,
        "members": [],
        "setup": {"settings": dict(settings), "environment": dict(environment), "files": list(files)},
        "checkpoints": {},
        "cluster": None,
        **more,
    }


def plan(
    facts=(),
    known=None,
    role="agent",
    config=(),
    matches=False,
    twins=1,
    server_facts=(),
    others=(),
    members=(),
    join_tokens=(),
    trust=(),
    **request,
):
    """`known` says what the cluster knows of the name n: nothing, or a Node that is `gone` or `ready`."""
    cluster = {
        "version": "v1.36.1+k3s1",
        "url": "https://s1:6443",
        "nodes": [node("n", known == "ready")] if known else [],
        "node_passwords": ["n"] if known else [],
        "join_tokens": list(join_tokens),
    }
    first = {"cluster": cluster, "members": [member("s1"), *members], **dict(server_facts)}
    servers = {
        f"s{n}": {
            **NEW,
            **JOINED,
            **dict(trust),
            "node_name": f"s{n}",
            "server_facts": server_facts_of({"cluster-cidr": ["10.1.0.0/16"]}, **each),
        }
        for n, each in enumerate([first, *others], 1)
    }
    unset = dict.fromkeys(["server_url", "binary", "checksum", "script_url", "install", "agent_credential", "replace"])
    requests = {f"h{n}": {"role": role, "config": dict(config), "wait_ready": True, **unset} for n in range(twins)}
    hosts = JoinHosts(requests, {**servers, **{host: {**NEW, **dict(facts)} for host in requests}}, {}, list(servers))
    return plan_join(hosts, JoinRequest(**request), Run({**HOLDER, "run": "own"}, 0), AnsweredQuestions(matches))


def steps_of(made, kind):
    return [wave.step for wave in made.waves + made.cleanup if isinstance(wave.step, kind)]
