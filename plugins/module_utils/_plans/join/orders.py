"""Which hosts join, with what, and which are refused. Pure, and free of secrets."""

from __future__ import annotations

import collections
import hashlib
import typing as t

from ..._distribution import DISTRIBUTIONS
from ..._errors import InputError, K3sTokenError, RefusedError
from ..._steps.join.look import HostFacts
from ..._steps.join.seed import JOIN_TOKEN_PREFIX, SHARED_SETTINGS, ClusterFacts
from .wishes import Config, join_url


class Applicant(t.NamedTuple):
    role: str
    facts: HostFacts
    config: Config
    password_matches: bool = False
    binary: str | None = None  # A file on the controller.
    checksum: str | None = None  # None if there is no such file.
    server_url: str | None = None


class Options(t.NamedTuple):
    install: str = "script"  # script, file or server
    agent_credential: str = "bootstrap"
    replace: bool = False


class Order(t.TypedDict):
    server_url: str
    config: Config
    token_index: int | None  # Its place among the tokens to mint.
    copy_from: str | None  # The server whose binary it gets.
    install: str | None
    binary: str | None
    checksum: str | None


class Plan(t.TypedDict):
    orders: dict[str, Order]
    refusals: dict[str, str]
    notes: dict[str, str]
    servers: list[str]
    replace: list[str]
    mint: list[dict[str, str]]
    revoke: list[dict[str, str]]
    sources: dict[str, str]  # The binary to fetch from each of these servers.
    needs_secrets: bool


def make_plan(
    applicants: t.Mapping[str, Applicant], cluster: ClusterFacts, servers: t.Mapping[str, HostFacts], options: Options
) -> Plan:
    """`servers` are those that could lend their binary."""
    plan = Plan(
        orders={}, refusals={}, notes={}, servers=[], replace=[], mint=[], revoke=[], sources={}, needs_secrets=False
    )
    hosts_by_name = collections.defaultdict(list)
    for host, applicant in applicants.items():
        hosts_by_name[applicant.facts["node_name"]].append(host)
    for host, applicant in applicants.items():
        name = applicant.facts["node_name"]
        try:
            note = _already_in(applicant, cluster)
            if note:
                plan["notes"][host] = note
                continue
            if len(hosts_by_name[name]) > 1:
                raise RefusedError(
                    f"{' and '.join(hosts_by_name[name])} would have one node name, {name}",
                    "Give each its own with k3stoken_node_name.",
                )
            replaces = _must_replace(applicant, cluster, options)
            plan["orders"][host] = order = _order(applicant, cluster, servers, options)
        except K3sTokenError as error:
            plan["refusals"][host] = str(error)
            continue
        plan["notes"][host] = f"joins as {applicant.role} {name} through {order['server_url']}"
        plan["notes"][host] += ", in place of the old Node" if replaces else ""
        plan["replace"] += [name] if replaces else []
        plan["servers"] += [host] if applicant.role == "server" else []
        if applicant.role == "agent" and options.agent_credential == "bootstrap":
            order["token_index"] = len(plan["mint"])
            plan["mint"].append({"name": _token_name(name), "description": f"Joins {name}"})
        else:
            plan["needs_secrets"] = True
        if order["copy_from"]:
            plan["sources"][order["copy_from"]] = servers[order["copy_from"]]["binaries"][cluster["distribution"]]
    ours = set(map(_token_name, hosts_by_name)) & set(cluster["join_tokens"])
    plan["revoke"] = [{"name": name} for name in sorted(ours | {token["name"] for token in plan["mint"]})]
    return plan


def _token_name(node_name: str) -> str:
    return JOIN_TOKEN_PREFIX + hashlib.sha256(node_name.encode()).hexdigest()[:16]


def _already_in(applicant: Applicant, cluster: ClusterFacts) -> str | None:
    facts = applicant.facts
    check_belonging(facts, applicant.role, cluster["ca_hash"])
    exists = cluster["nodes"][facts["node_name"]]["exists"]
    if facts["running"] and facts["ca_hash"] and (exists or applicant.role == "server"):
        return "has joined"
    if facts["role"] and facts["ca_hash"] and exists and applicant.password_matches:
        return "has joined, and its service is not running"
    return None


def check_belonging(facts: HostFacts, role: str, ca_hash: str) -> None:
    if facts["ca_hash"] not in (None, ca_hash):
        raise RefusedError(
            f"This host belongs to another cluster, with the CA hash {facts['ca_hash']} and not {ca_hash}",
            "Take it out of that cluster and uninstall it first.",
        )
    if facts["role"] not in (None, role):
        raise RefusedError(
            f"This host is set up as {facts['role']}, and not as {role}", "Move it to the right group, or uninstall it."
        )


def _must_replace(applicant: Applicant, cluster: ClusterFacts, options: Options) -> bool:
    name = applicant.facts["node_name"]
    known = cluster["nodes"][name]
    if applicant.password_matches or not (known["password_hash"] or known["ready"]):
        return False
    cause = f"The cluster knows the name {name} under another node password"
    if known["ready"]:
        raise RefusedError(f"{cause}, and that Node is Ready", "Give this host its own name with k3stoken_node_name.")
    if not options.replace:
        raise RefusedError(cause, "If this host was reinstalled and replaces that Node, set k3stoken_replace_nodes.")
    return True


def _order(applicant: Applicant, cluster: ClusterFacts, servers: t.Mapping[str, HostFacts], options: Options) -> Order:
    facts, distribution = applicant.facts, cluster["distribution"]
    url = applicant.server_url or cluster["url"]
    if not url:
        raise InputError("The servers' address cannot be detected", "Set k3stoken_server_url.")
    if applicant.role == "agent" and options.agent_credential != "bootstrap" and not cluster["has_agent_token"]:
        raise RefusedError(
            "This cluster has no separate agent token, and a worker must not get the server token",
            "Set one by rotating with k3stoken_rotate=agent, or join with bootstrap tokens.",
        )
    install = None if distribution in facts["binaries"] else options.install
    if install == "file" and not applicant.checksum:
        raise InputError(
            f"This host has no {distribution}, and the file to install is not there", "Check k3stoken_binary."
        )
    lenders = (
        host
        for host, server in servers.items()
        if server["running"]
        and server["ca_hash"] == cluster["ca_hash"]
        and server["architecture"] == facts["architecture"]
    )
    lender = next(lenders, None) if install == "server" else None
    if install == "server" and not lender:
        raise RefusedError(
            f"No running server has this host's architecture, {facts['architecture']}", "Install from a file."
        )
    return {
        "server_url": join_url(url, DISTRIBUTIONS[distribution]),
        "config": _server_config(applicant.config, cluster) if applicant.role == "server" else applicant.config,
        "token_index": None,
        "copy_from": lender,
        "install": install,
        "binary": applicant.binary,
        "checksum": applicant.checksum,
    }


def _server_config(own: Config, cluster: ClusterFacts) -> Config:
    if cluster["datastore"] == "sqlite":
        raise RefusedError(
            "A cluster on sqlite can have only one server",
            "Restart that one with `cluster-init: true` to move it to etcd.",
        )
    for key in SHARED_SETTINGS.split():
        if key in own and key in cluster["settings"] and _as_set(own[key]) != _as_set(cluster["settings"][key]):
            raise RefusedError(f"All servers must agree on {key}, and the cluster has another value", "Leave it out.")
    return {**cluster["settings"], **own}


def _as_set(value: object) -> set[str]:
    return {part for item in (value if isinstance(value, list) else [value]) for part in str(item).lower().split(",")}
