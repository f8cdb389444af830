"""A cluster as a few variables, to try the pure plan against. Tokens are their own fingerprints here."""

import copy
import dataclasses
import functools
import itertools

from ansible_collections.k3stoken.fleet.plugins.module_utils._facts import keyring
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.group_waves import group_waves
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.plan import Run
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.rotate.plan_rotate import plan_rotate
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.shared.fleet_request import FleetRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens.ca_file_names import CA_NAMES

EPOCH, DAY = 1_800_000_000, 86400


def member(name, answers=True, **more):
    urls = {"peer_urls": [f"https://{name}:2380"], "client_urls": []}
    return {"id": int(name, 36), "name": f"{name}-1", "learner": False, "answers": answers, **urls, **more}


def node(name, ready=True, **more):
    return {"name": name, "ready": ready, "address": None, "member": None, "control_plane": name[0] == "s", **more}


def certificates(name, is_server=False):
    """Its leaves have 300 days left, and its CAs 3,000."""
    leaves = {f"/data/agent/{stem}.crt": "leaf" for stem in ("client-kubelet", "serving-kubelet", "client-kube-proxy")}
    leaves["the kubelet's port 10250"] = "leaf"
    if is_server:
        leaves.update({"/data/server/tls/client-admin.crt": "leaf", "/data/server/tls/etcd/client.crt": "etcd"})
        leaves["the supervisor's port 6443"] = "serving"
    folder = "/data/server/tls" if is_server else "/data/agent"
    kinds = {**leaves, f"{folder}/server-ca.crt": "ca", f"{folder}/client-ca.crt": "ca"}
    found = [
        {"place": place, "kind": kind, "id": kind if kind == "serving" else f"{name}-{number}", "problem": None}
        | {"expires": EPOCH + DAY * (3000 if kind == "ca" else 300)}
        for number, (place, kind) in enumerate(kinds.items())
    ]
    return {"now": EPOCH, "found": found}


class StepError(Exception):
    pass


@dataclasses.dataclass
class Agent:
    name: str
    token: str
    kind: str = "password"
    reachable: bool = True


@dataclasses.dataclass
class Server:
    name: str
    datastore: str
    token: str
    agent_token: str | None
    passwd: dict
    accepts: dict | None
    modified: float = EPOCH
    apiserver: bool = True
    keyring: dict = dataclasses.field(default_factory=lambda: {"generation": 0, "tokens": []})
    lock: dict | None = None
    s3: dict | None = None
    checkpoints: dict = dataclasses.field(default_factory=dict)

    def known(self):
        found = [(self.token, "server"), (self.passwd["server"], "server")]
        found += [(entry["fingerprint"], entry["role"]) for entry in self.keyring["tokens"]]
        found += [(self.agent_token, "agent"), (self.passwd["node"], "agent")]
        return {token: role for token, role in reversed(found) if token}


class Model:
    def __init__(self, servers=3, agents=2, datastore="etcd", agent_token=None):
        self.time = EPOCH
        self.key = "old"
        self.saved = {"server": "old", "node": agent_token or "old"}
        self.saved_at = EPOCH
        self.servers = [
            Server(f"s{n}", datastore, "old", agent_token, dict(self.saved), dict(self.saved))
            for n in range(1, servers + 1)
        ]
        self.agents = [Agent(f"a{n}", agent_token or "old") for n in range(1, agents + 1)]
        self.snapshots = set()
        self.bucket = []  # None while it takes no upload.
        self._runs = itertools.count(1)

    def __getitem__(self, name):
        return next(each for each in self.servers + self.agents if each.name == name)

    # What k3s does.

    def tick(self):
        self.time += 10
        return self.time

    def write_passwd(self, server, passwd):
        if passwd != server.passwd:
            server.passwd, server.modified = passwd, self.tick()

    def put(self, server, token):
        old = server.passwd["server"]
        follows = server.passwd["node"] == old and server.accepts["node"] == server.accepts["server"]
        self.write_passwd(server, {"server": token, "node": token if follows else server.passwd["node"]})
        if self.key == old:
            self.key = token
        if self.key != token:
            return False
        self.saved, self.saved_at = dict(server.passwd), server.modified
        return True

    def is_newer(self, server):
        return server.passwd != self.saved and server.modified > self.saved_at

    def start(self, server):
        server.accepts = None
        if server.token != self.key or self.is_newer(server):
            return False
        server.passwd, server.modified = dict(self.saved), self.saved_at
        self.write_passwd(server, {"server": server.token, "node": server.agent_token or server.token})
        server.accepts = dict(server.passwd)
        return True

    def has_quorum(self):
        members = [server for server in self.servers if server.datastore == "etcd"]
        return not members or 2 * sum(bool(server.accepts) for server in members) > len(members)

    # What a survey would report.

    def surveys(self):
        surveys = {server.name: self._facts(server, self._control(server)) for server in self.servers}
        return {**surveys, **{agent.name: self._facts(agent) if agent.reachable else None for agent in self.agents}}

    @staticmethod
    def _facts(node, control=None):
        def held(token):
            return token and {"kind": getattr(node, "kind", "password"), "fingerprint": token, "source": "/config"}

        return {
            "distribution": "k3s",
            "role": "server" if control else "agent",
            "service": "k3s",
            "server": None,
            "data_dir": "/data",
            "token": held(node.token),
            "agent_token": held(getattr(node, "agent_token", None)),
            "shadowed": [],
            "copies": {"found": [], "cut_short": None},
            "stale_ca_hash": False,
            "node_name": node.name,
            "renamed": False,
            "version": "v1.33.1+k3s1",
            "state": "active",
            "ca_hash": "c" * 64,
            "ca_digest": "c" * 64,
            "client_ca": "first-client-ca",
            "unwritable": None,
            "exposed": [],
            "shares_kubeconfig": False,
            "config_file": "/config",
            "managed": None,
            "installer": None,
            "restart_pending": False,
            "stop_ends_pods": False,
            "certificates": certificates(node.name, is_server=bool(control)),
            "key_ids": {"agent/client-kubelet.key": f"key-of-{node.name}"},
            "control": control,
        }

    def _control(self, server):
        healthy = bool(server.accepts) and self.has_quorum()
        stored = {
            "fingerprints": [self.key],
            "revision": 1,
            "passwd": dict(self.saved) if self.key in server.known() else None,
            "differing": ["cred/passwd"] if server.passwd != self.saved else [],
            "files": ["cred/passwd"],
            "encryption_keys": [],
            "newer": ["cred/passwd"] if self.is_newer(server) else [],
        }
        accepts = {user: token if token in server.known() else None for user, token in (server.accepts or {}).items()}
        members = [member(other.name, bool(other.accepts)) for other in self.servers if other.datastore == "etcd"]
        return {
            "datastore": server.datastore,
            "apiserver": server.apiserver,
            "outlives_service": False,
            "answers": bool(server.accepts),
            "unhealthy": None if healthy else "it is not ready",
            "can_rotate": bool(accepts.get("server")),
            "accepts": {"server": None, "node": None, **accepts},
            "passwd": dict(server.passwd),
            "passwd_modified": server.modified,
            "stored": stored if server.datastore in ("etcd", "sqlite") else None,
            "known": server.known(),
            "addresses": [],
            "member": f"{server.name}-1" if server.datastore == "etcd" else None,
            "members": members if healthy and server.datastore == "etcd" else [],
            "server_nodes": [node(other.name, bool(other.accepts)) for other in self.servers if other.apiserver]
            if healthy
            else [],
            "other_nodes": [node(agent.name) for agent in self.agents] if healthy else [],
            "apiservers": [],
            "agent_token_problems": {"set": None, "remove": None},
            "under_way": None,
            "objects": {"found": [], "cut_short": None} if healthy else None,
            "s3": copy.copy(server.s3),
            "keyring": copy.deepcopy(server.keyring),
            "url": f"https://{server.name}:6443",
            "has_data": True,
            "member_since": 0.0,
            "reset_at": 0.0,
            "unstarted": False,
            "cas": {
                stem: {"digest": "c" * 64, "born": 0.0, "custom": False, "key_ids": [stem.encode().hex()]}
                for stem in CA_NAMES
            },
            "encryption": None,
            "ipsec_users": [],
            "checkpoints": copy.deepcopy(server.checkpoints),
            "lock": server.lock,
        }

    # What a run does.

    def plan(self, surveys=None, **options):
        number = next(self._runs)
        holder = {"run": f"run{number}", "name": "ops@controller", "machine": "m", "pid": number}
        dead = options.pop("dead_runs", frozenset(f"run{n}" for n in range(number)))
        request = FleetRequest(spare=f"made{number}", **options)
        return plan_rotate(Fleet.of(surveys or self.surveys()), request, Run(holder, self.tick(), dead))

    def moves(self, plan):
        """Each thing that the plan does on one host, in the runner's order."""
        stages = (plan.locking + plan.before_agents, plan.agents, plan.after_agents + plan.cleanup)
        for each in itertools.chain.from_iterable(map(group_waves, stages)):
            for host, waves in each.by_host.items():
                for wave in waves:
                    yield functools.partial(self.carry_out, wave.step, host)

    def carry_out(self, step, host):
        getattr(self, f"_{step.name.replace('-', '_')}")(self[host], **vars(step))

    def run(self, **options):
        plan = self.plan(**options)
        assert not plan.refusals
        for move in self.moves(plan):
            move()
        return plan

    def _take_cluster_lock(self, server, holder, **_):
        server.lock = {"holder": holder, "expires": "2099-01-01T00:00:00Z", "expired": False}

    def _release_cluster_lock(self, server):
        server.lock = None

    def _list_nodes_and_members(self, server):
        if not server.accepts:
            raise StepError

    def _record_tokens_in_keyring(self, server, **arguments):
        server.keyring = keyring.merge([arguments["keyring"], server.keyring])

    def _record_node_tokens(self, server, record):
        server.checkpoints["node-tokens"] = record

    def _record_token_backup(self, server, token):
        server.checkpoints["token-backup"] = {"token": token}

    def _save_snapshot(self, server, token, snapshot, upload):
        if not server.accepts and server.datastore == "etcd":
            raise StepError
        if upload:
            server.s3["owed"] = upload.rotation if self.bucket is None else None
            self.bucket = None if self.bucket is None else [*self.bucket, self.key]
        self.snapshots.add(self.key)
        server.keyring = keyring.with_snapshot(server.keyring, token, snapshot)

    def _confirm_s3_upload(self, server):
        if server.s3["owed"] is not None:
            raise StepError

    def _rotate_datastore_token(self, server, token, previous, not_before):
        if not server.accepts or not self.has_quorum():
            raise StepError
        assert token in server.known()
        server.modified = max(server.modified, not_before)
        if not self.put(server, token) and not (previous and self.put(server, previous) and self.put(server, token)):
            raise StepError

    def _rewrite_server_token(self, server, token, agent_token, stale):
        assert {token, agent_token or token} <= server.known().keys()
        server.token, server.agent_token = token, agent_token

    def _restart_with_new_token(self, server, token, node_token, options):
        if server.accepts != {"server": token, "node": node_token}:
            self._really_restart(server, token, node_token, options.together)
        if server.passwd != self.saved:
            self.put(server, token)

    def _really_restart(self, server, token, node_token, down):
        if server.datastore == "etcd" and server.accepts:
            assert not down
            if not all(peer.accepts for peer in self.servers if peer.datastore == "etcd"):
                raise StepError
        if not self.start(server) and server.token == self.key:
            server.modified = 0  # The step sets a newer passwd file aside.
            self.start(server)
        if server.accepts != {"server": token, "node": node_token}:
            raise StepError

    def _update_agent_token(self, agent, token, **_):
        assert all(server.accepts["node"] == token for server in self.servers if server.accepts)
        agent.token = token

    def _verify_server_token(self, server, token, node_token, **arguments):
        if server.accepts != {"server": token, "node": node_token}:
            raise StepError
        self._record_tokens_in_keyring(server, **arguments)

    # What must hold.

    def assert_nothing_lost(self):
        on_disk = {token for server in self.servers for token in server.known()}
        assert {self.key, *self.snapshots} <= on_disk

    def assert_settled(self):
        wanted = {"server": self.key, "node": self.servers[0].agent_token or self.key}
        for server in self.servers * 2:
            assert server.accepts == wanted
            assert self.start(server)
        assert all(agent.token == wanted["node"] for agent in self.agents if agent.kind == "password")
        assert all(server.keyring == self.servers[0].keyring and not server.lock for server in self.servers)
        assert not [entry for entry in self.servers[0].keyring["tokens"] if entry["state"] == "pending"]
