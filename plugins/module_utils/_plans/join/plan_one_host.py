"""Whether one host joins, and with what."""

from __future__ import annotations

import typing as t

from ..._advised_commands import SYNC, JobCommand
from ..._distribution import DISTRIBUTIONS
from ..._errors import InputError, RefusedError
from ..._facts.join_facts import HostFacts, HostRequest, join_token_name
from ..._facts.typed_data import parse
from ..._steps.join_steps import BinarySource, DeleteNode, FetchBinary, JoinNode
from ..host_questions import Questions
from .check_request import check_belonging, join_url
from .existing_cluster import ExistingCluster
from .inherited_settings import InheritedSettings, inherit

_NAMING = {"disable-agent", "with-node-id", "cloud-provider-name", "node-name-from-cloud-provider-metadata"}
_PER_HOST_TOO: tuple[t.Literal["install", "agent_credential", "replace"], ...] = (
    "install",
    "agent_credential",
    "replace",
)


class JoinRequest(t.NamedTuple):
    """What the user asks of a join."""

    install: str = "script"  # script, file or server
    agent_credential: str = "bootstrap"
    replace: bool = False
    token_ttl: float = 1800.0
    settings_from: str | None = None
    download_folder: str | None = None  # On the controller. None if the plan is only shown.


class JoiningHost(t.NamedTuple):
    requested: HostRequest
    facts: HostFacts
    password_matches: bool = False

    @property
    def name(self) -> str:
        return self.facts["node_name"]


class PlannedJoin(t.NamedTuple):
    name: str
    step: JoinNode
    inherited: InheritedSettings
    replaces: DeleteNode | None
    shows_as_named: bool  # Whether it must have a Node of that name by the end of the run.
    reconnects: bool  # Whether it is an agent that only needs new certificates, and keeps its settings.
    is_fresh: bool  # Whether it has had no token before.


def already_joined(joining: JoiningHost, cluster: ExistingCluster) -> str | None:
    facts, role = joining.facts, joining.requested["role"]
    is_cut_off = cluster.is_cut_off(facts)
    check_belonging(facts, role, str(facts["ca_hash"]) if is_cut_off else cluster.ca_hash)
    if role == "agent" and cluster.needs_reconnect(facts):
        return None
    exists = joining.name in cluster.nodes
    if cluster.member_named(joining.name) and not facts["member"] and not is_cut_off:
        return None  # Its data is gone.
    if _lost_its_membership(joining, cluster):
        raise RefusedError(
            "This server is no member of the cluster's etcd any more, as after a reset",
            f"To keep its old data aside and join it again, run: {SYNC}",
        )
    if is_cut_off:
        raise RefusedError(
            "This server has other CAs than its cluster, since it missed a revocation or a restore",
            "Uninstall it, and join it again with k3stoken_replace_nodes.",
        )
    if facts["running"] and facts["ca_hash"] and (exists or role == "server"):
        return "has joined"
    if facts["role"] and facts["ca_hash"] and exists and joining.password_matches:
        return "has joined, and its service is not running"
    return None


def _lost_its_membership(joining: JoiningHost, cluster: ExistingCluster) -> bool:
    own, members = joining.facts["server_facts"], [member["name"] for member in cluster.server_facts["members"]]
    runs_etcd = own is not None and own["datastore"] != "none" and bool(members)
    is_known = joining.name in cluster.nodes or joining.facts["running"]
    return runs_etcd and is_known and joining.facts["member"] not in members and not cluster.member_named(joining.name)


def _replacement(joining: JoiningHost, cluster: ExistingCluster, request: JoinRequest) -> DeleteNode | None:
    name, member = joining.name, cluster.member_named(joining.name)
    if member and member["name"] == joining.facts["member"]:
        member = None
    ready = name in cluster.nodes and cluster.nodes[name]["ready"]
    stranger = not joining.password_matches and (ready or name in cluster.node_passwords)
    if not member and not stranger:
        return None
    cause = f"The cluster knows the name {name} under another node password"
    cause = cause if stranger else f"etcd still has a member of {name}, whose data this host lacks"
    if (stranger and ready) or (member and member["answers"]):
        alive = "that Node is Ready" if stranger and ready else "that member is running"
        raise RefusedError(f"{cause}, and {alive}", "Give this host its own name with k3stoken_node_name.")
    if not request.replace:
        raise RefusedError(cause, "If this host was reinstalled and replaces that Node, set k3stoken_replace_nodes.")
    return DeleteNode(name, member["id"] if member else None, joining.password_matches)


def plan_one_host(
    joining: JoiningHost, cluster: ExistingCluster, request: JoinRequest, questions: Questions
) -> PlannedJoin:
    own = {name: joining.requested[name] for name in _PER_HOST_TOO if joining.requested[name] is not None}
    request = request._replace(**t.cast("dict[str, t.Any]", own))
    replaces = _replacement(joining, cluster, request)
    requested, server = joining.requested, cluster.server_facts
    url = requested["server_url"] or cluster.facts["url"]
    if not url:
        raise InputError("The servers' address cannot be detected", "Set k3stoken_server_url.")
    is_server = requested["role"] == "server"
    taken = _inheritance(joining, cluster, request) if is_server else InheritedSettings()
    step = JoinNode(
        role=requested["role"],
        distribution=server["distribution"],
        url=join_url(url, DISTRIBUTIONS[server["distribution"]]),
        ca_hash=cluster.ca_hash,
        token=server["token"] if is_server else _agent_credential(joining, cluster, request),
        agent_token=server["agent_token"] if is_server else None,
        config={**taken.settings, **requested["config"]},
        environment=taken.environment,
        files=taken.files,
        source=_source(joining, cluster, request, questions),
        wait_ready=requested["wait_ready"],
        revocation=cluster.revocation if is_server else None,
    )
    names_itself = _NAMING.intersection([*step.config, *joining.facts["own_settings"]])
    shows_as_named = (step.wait_ready or is_server) and not names_itself
    facts = joining.facts
    is_fresh = not (facts["ca_hash"] or any("token" in name.lower() for name in facts["own_settings"]))
    return PlannedJoin(joining.name, step, taken, replaces, shows_as_named, cluster.needs_reconnect(facts), is_fresh)


def _inheritance(joining: JoiningHost, cluster: ExistingCluster, request: JoinRequest) -> InheritedSettings:
    if cluster.server_facts["datastore"] == "sqlite":
        raise RefusedError(
            "A cluster on sqlite can have only one server",
            "Restart that one with `cluster-init: true` to move it to etcd.",
        )
    sources = {host: server for host, server in cluster.healthy.items() if request.settings_from in (None, host)}
    if not sources:
        raise InputError("k3stoken_settings_from names no healthy server", f"Give one of {', '.join(cluster.healthy)}.")
    return inherit(sources, joining.requested["config"], joining.facts["own_settings"])


def _agent_credential(joining: JoiningHost, cluster: ExistingCluster, request: JoinRequest) -> str:
    if request.agent_credential == "bootstrap":
        return join_token_name(joining.name)
    if not cluster.server_facts["agent_token"]:
        raise RefusedError(
            "This cluster has no separate agent token, and a worker must not get the server token",
            f"Join with bootstrap tokens, or first set an agent token: {JobCommand('rotate', {'rotate': 'agent'})}",
        )
    return cluster.server_facts["agent_token"]


def _source(joining: JoiningHost, cluster: ExistingCluster, request: JoinRequest, questions: Questions) -> BinarySource:
    requested, facts, distribution = joining.requested, joining.facts, cluster.server_facts["distribution"]
    version = cluster.facts["version"]
    if distribution in facts["binaries"] or request.install == "script":
        return BinarySource(version, script_url=requested["script_url"])
    if request.install == "file":
        if not requested["checksum"]:
            raise InputError(
                f"This host has no {distribution}, and the file to install is not there", "Check k3stoken_binary."
            )
        return BinarySource(version, requested["binary"], requested["checksum"])
    same_architecture = (
        host for host in cluster.healthy if cluster.hosts[host]["architecture"] == facts["architecture"]
    )
    source_server = next(same_architecture, None)
    if not source_server:
        raise RefusedError(
            f"No running server has this host's architecture, {facts['architecture']}", "Install from a file."
        )
    if not request.download_folder:
        return BinarySource(version)
    reply = questions.ask(source_server, FetchBinary(cluster.hosts[source_server]["binaries"][distribution]))
    if reply.problem:
        raise RefusedError(f"The binary of {source_server} could not be fetched", reply.problem)
    checksum = parse(str, reply.answer or "")
    return BinarySource(version, f"{request.download_folder}/{checksum}", checksum)
