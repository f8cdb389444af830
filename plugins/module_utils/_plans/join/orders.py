"""Whether one host joins, and with what."""

from __future__ import annotations

import hashlib
import typing as t

from ..._distribution import DISTRIBUTIONS
from ..._errors import InputError, RefusedError
from ..._facts.joining import JOIN_TOKEN_PREFIX, HostFacts, Wish
from ..._facts.parsing import parse
from ..._facts.steps import Forget, Join, Lend, Source
from ..inquiry import Inquiry
from .cluster import Cluster
from .inheritance import Inheritance, inherit
from .wishes import check_belonging, join_url

_NAMING = {"disable-agent", "with-node-id", "cloud-provider-name", "node-name-from-cloud-provider-metadata"}
_PER_HOST_TOO: tuple[t.Literal["install", "agent_credential", "replace"], ...] = (
    "install",
    "agent_credential",
    "replace",
)


class Request(t.NamedTuple):
    """What the user asks of a join."""

    install: str = "script"  # script, file or server
    agent_credential: str = "bootstrap"
    replace: bool = False
    token_ttl: float = 1800.0
    settings_from: str | None = None
    download_folder: str | None = None  # On the controller. None if the plan is only shown.


class Applicant(t.NamedTuple):
    wish: Wish
    facts: HostFacts
    password_matches: bool = False

    @property
    def name(self) -> str:
        return self.facts["node_name"]


class Order(t.NamedTuple):
    name: str
    step: Join
    inherited: Inheritance
    replaces: Forget | None
    shows_as_named: bool  # Whether it must have a Node of that name by the end of the run.
    returns: bool  # Whether it is an agent that only missed a revocation, and keeps its settings.


def token_name(node_name: str) -> str:
    return JOIN_TOKEN_PREFIX + hashlib.sha256(node_name.encode()).hexdigest()[:16]


def already_in(applicant: Applicant, cluster: Cluster) -> str | None:
    facts, role = applicant.facts, applicant.wish["role"]
    is_cut_off = cluster.is_cut_off(facts)
    check_belonging(facts, role, str(facts["ca_hash"]) if is_cut_off else cluster.ca_hash)
    if is_cut_off and role == "agent":
        return None
    exists = applicant.name in cluster.nodes
    if cluster.member_named(applicant.name) and not facts["member"] and not is_cut_off:
        return None  # Its data is gone.
    if _is_stranded(applicant, cluster):
        raise RefusedError(
            "This server is no member of the cluster's etcd any more, as after a reset",
            "Run the playbook k3stoken.fleet.sync, which keeps its old data and joins it again.",
        )
    if is_cut_off:
        raise RefusedError(
            "This server has other CAs than its cluster, since it missed a revocation or a restore",
            "Uninstall it, and join it again with k3stoken_replace_nodes.",
        )
    if facts["running"] and facts["ca_hash"] and (exists or role == "server"):
        return "has joined"
    if facts["role"] and facts["ca_hash"] and exists and applicant.password_matches:
        return "has joined, and its service is not running"
    return None


def _is_stranded(applicant: Applicant, cluster: Cluster) -> bool:
    own, members = applicant.facts["seed"], [member["name"] for member in cluster.seed["members"]]
    runs_etcd = own is not None and own["datastore"] != "none" and bool(members)
    is_known = applicant.name in cluster.nodes or applicant.facts["running"]
    return (
        runs_etcd and is_known and applicant.facts["member"] not in members and not cluster.member_named(applicant.name)
    )


def _replacement(applicant: Applicant, cluster: Cluster, request: Request) -> Forget | None:
    name, member = applicant.name, cluster.member_named(applicant.name)
    if member and member["name"] == applicant.facts["member"]:
        member = None
    ready = name in cluster.nodes and cluster.nodes[name]["ready"]
    stranger = not applicant.password_matches and (ready or name in cluster.node_passwords)
    if not member and not stranger:
        return None
    cause = f"The cluster knows the name {name} under another node password"
    cause = cause if stranger else f"etcd still has a member of {name}, whose data this host lacks"
    if (stranger and ready) or (member and member["answers"]):
        alive = "that Node is Ready" if stranger and ready else "that member is running"
        raise RefusedError(f"{cause}, and {alive}", "Give this host its own name with k3stoken_node_name.")
    if not request.replace:
        raise RefusedError(cause, "If this host was reinstalled and replaces that Node, set k3stoken_replace_nodes.")
    return Forget(name, member["id"] if member else None, applicant.password_matches)


def order(applicant: Applicant, cluster: Cluster, request: Request, inquiry: Inquiry) -> Order:
    own = {name: applicant.wish[name] for name in _PER_HOST_TOO if applicant.wish[name] is not None}
    request = request._replace(**t.cast("dict[str, t.Any]", own))
    replaces = _replacement(applicant, cluster, request)
    wish, seed = applicant.wish, cluster.seed
    url = wish["server_url"] or cluster.facts["url"]
    if not url:
        raise InputError("The servers' address cannot be detected", "Set k3stoken_server_url.")
    is_server = wish["role"] == "server"
    taken = _inheritance(applicant, cluster, request) if is_server else Inheritance()
    step = Join(
        role=wish["role"],
        distribution=seed["distribution"],
        url=join_url(url, DISTRIBUTIONS[seed["distribution"]]),
        ca_hash=cluster.ca_hash,
        token=seed["token"] if is_server else _agent_credential(applicant, cluster, request),
        agent_token=seed["agent_token"] if is_server else None,
        config={**taken.settings, **wish["config"]},
        environment=taken.environment,
        files=taken.files,
        source=_source(applicant, cluster, request, inquiry),
        wait_ready=wish["wait_ready"],
        revocation=cluster.revocation if is_server else None,
    )
    names_itself = _NAMING.intersection([*step.config, *applicant.facts["own_settings"]])
    shows_as_named = (step.wait_ready or is_server) and not names_itself
    return Order(applicant.name, step, taken, replaces, shows_as_named, cluster.is_cut_off(applicant.facts))


def _inheritance(applicant: Applicant, cluster: Cluster, request: Request) -> Inheritance:
    if cluster.seed["datastore"] == "sqlite":
        raise RefusedError(
            "A cluster on sqlite can have only one server",
            "Restart that one with `cluster-init: true` to move it to etcd.",
        )
    donors = {host: seed for host, seed in cluster.healthy.items() if request.settings_from in (None, host)}
    if not donors:
        raise InputError("k3stoken_settings_from names no healthy server", f"Give one of {', '.join(cluster.healthy)}.")
    return inherit(donors, applicant.wish["config"], applicant.facts["own_settings"])


def _agent_credential(applicant: Applicant, cluster: Cluster, request: Request) -> str:
    if request.agent_credential == "bootstrap":
        return token_name(applicant.name)
    if not cluster.seed["agent_token"]:
        raise RefusedError(
            "This cluster has no separate agent token, and a worker must not get the server token",
            "Set one by rotating with k3stoken_rotate=agent, or join with bootstrap tokens.",
        )
    return cluster.seed["agent_token"]


def _source(applicant: Applicant, cluster: Cluster, request: Request, inquiry: Inquiry) -> Source:
    wish, facts, distribution = applicant.wish, applicant.facts, cluster.seed["distribution"]
    version = cluster.facts["version"]
    if distribution in facts["binaries"] or request.install == "script":
        return Source(version, script_url=wish["script_url"])
    if request.install == "file":
        if not wish["checksum"]:
            raise InputError(
                f"This host has no {distribution}, and the file to install is not there", "Check k3stoken_binary."
            )
        return Source(version, wish["binary"], wish["checksum"])
    lenders = (host for host in cluster.healthy if cluster.hosts[host]["architecture"] == facts["architecture"])
    lender = next(lenders, None)
    if not lender:
        raise RefusedError(
            f"No running server has this host's architecture, {facts['architecture']}", "Install from a file."
        )
    if not request.download_folder:
        return Source(version)
    reply = inquiry.ask(lender, Lend(cluster.hosts[lender]["binaries"][distribution]))
    if reply.problem:
        raise RefusedError(f"The binary of {lender} could not be fetched", reply.problem)
    checksum = parse(str, reply.answer or "")
    return Source(version, f"{request.download_folder}/{checksum}", checksum)
