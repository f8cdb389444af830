"""What shows only when hosts are compared. Pure, and free of secrets."""

from __future__ import annotations

import contextlib
import typing as t

from .._errors import RefusedError
from .._facts.datastore_token import datastore_token, token_created_at
from .._facts.fleet import Fleet
from .._facts.membership import missing_servers, nodes_in_run, nodes_outside
from .._facts.restore_state import one_cluster_refusals
from .._facts.survey import Facts
from .._facts.token_backup import missing_backup
from .._tokens.bootstrap_data import PASSWD
from .ca_checks import fleet_ages, revocation_findings
from .certificate_checks import expiry_and_clock_findings
from .findings import Finding, HostTokens, Report, finding, gravest_first
from .token_copy_checks import copy_findings


def audit_fleet(
    fleet: Fleet, node_findings: t.Iterable[Finding], now: float, max_age: float, ignored_nodes: t.Sequence[str] = ()
) -> Report:
    for refusal in one_cluster_refusals(fleet) if fleet.servers or not fleet.unreadable else ():
        raise refusal
    hosts = {facts["node_name"]: host for host, facts in {**fleet.revoked, **fleet.nodes}.items()}
    found = [
        finding(each["id"], hosts.get(each["host"] or "", each["host"]), each["evidence"])
        for each in node_findings
        if each["id"] != "snapshot-unopenable" or each["evidence"].rpartition(" needs ")[2] not in fleet.known
    ]
    found += [finding("not-audited", host, "it could not be reached") for host in fleet.unreachable]
    found += [finding("not-audited", host, problem) for host, problem in fleet.unreadable.items()]
    found += [finding("not-audited", name, "this server is not in the run") for name in missing_servers(fleet)]
    named = [*nodes_in_run(fleet), *hosts, *fleet.unreachable, *fleet.unreadable]
    unseen = nodes_outside(fleet.membership["nodes"], named, ignored_nodes)
    found += [finding("not-audited", node["name"], "this Node is not in the run") for node in unseen]
    current = current_token(fleet)
    found += [
        *server_findings(fleet, current),
        *agent_findings(fleet, current),
        *revocation_findings(fleet),
        *copy_findings(fleet, current),
        *expiry_and_clock_findings(fleet),
        *_age_findings(fleet, current, now, max_age),
    ]
    if current and (problem := missing_backup(fleet, current)):
        found.append(finding("token-not-backed-up", None, problem))
    holdings = [_holding(host, facts) for host, facts in fleet.nodes.items()]
    return {
        "findings": gravest_first(found),
        "hosts": holdings,
        "tokens": _legend(fleet, current, holdings),
        "authorities": fleet_ages(fleet, now),
    }


def current_token(fleet: Fleet) -> str | None:
    """The datastore's. None where the servers disagree, which is reported."""
    with contextlib.suppress(RefusedError):
        return fleet.stored["fingerprints"][0] if fleet.stored else datastore_token(fleet, None)[0]
    return None


def server_findings(fleet: Fleet, current: str | None) -> t.Iterator[Finding]:
    for user, token in (("server", "server token"), ("node", "agent token")):
        views = {s.host: s.control["accepts"].get(user) or s.control["passwd"].get(user) for s in fleet.servers}
        if len(set(views.values())) > 1:
            yield finding(
                "servers-disagree", None, f"on the {token}: " + ", ".join(f"{h} has {v}" for h, v in views.items())
            )
    for server in fleet.servers:
        configured, stored, passwd = server.facts["token"], server.control["stored"], server.control["passwd"]
        if current and configured and configured["fingerprint"] != current:
            evidence = f"{configured['source']} has {configured['fingerprint']}, and the datastore {current}"
            yield finding("fails-at-restart", server.host, evidence)
        if stored and PASSWD in stored["newer"]:
            yield finding(
                "passwd-out-of-step", server.host, f"{PASSWD} differs from the datastore's copy, and is newer"
            )
        elif passwd["node"] != (server.agent_token or passwd["server"]):
            evidence = "the agent token was edited, which k3s survives for only one restart"
            yield finding("passwd-out-of-step", server.host, evidence)


def agent_findings(fleet: Fleet, current: str | None) -> t.Iterator[Finding]:
    valid = {server.agent_token or current for server in fleet.servers}
    for host, facts in fleet.agents.items():
        token = facts["token"]
        for held in filter(None, [token, *facts["shadowed"]]):
            if held["fingerprint"] == current:
                yield finding("worker-holds-server-token", host, f"{held['source']} has {current}")
        is_stale = current and token and token["kind"] == "password" and token["fingerprint"] not in valid
        if token and is_stale and host not in fleet.cut_off:  # Such an agent does not run on its certificate.
            yield finding(
                "agent-token-stale", host, f"{token['source']} has {token['fingerprint']}, which joins no agent"
            )


def _age_findings(fleet: Fleet, current: str | None, now: float, max_age: float) -> t.Iterator[Finding]:
    for role, token in {("server", current), *(("agent", server.agent_token) for server in fleet.servers)}:
        if token in fleet.known and (age := now - token_created_at(fleet, role, str(token))) > max_age:
            yield finding("token-old", None, f"the {role} token {token} is {age // 86400:.0f} days old")


def _holding(host: str, facts: Facts) -> HostTokens:
    accepted = facts["control"]["accepts"].values() if facts["control"] else ()
    tokens = {str(token): "accepted" for token in accepted if token}
    for how, held in (("shadowed", facts["shadowed"]), ("used", [facts["token"], facts["agent_token"]])):
        tokens.update(
            {each["fingerprint"] if each["kind"] == "password" else "bootstrap": how for each in held if each}
        )
    return {"host": host, "role": facts["role"], "tokens": tokens}


def _legend(fleet: Fleet, current: str | None, holdings: list[HostTokens]) -> dict[str, str]:
    legend = {current: "server token"} if current else {}
    legend.update(
        {s.agent_token: "agent token" for s in fleet.servers if s.agent_token not in (None, current) and s.agent_token}
    )
    for token in sorted({token for holding in holdings for token in holding["tokens"]} - legend.keys()):
        legend[token] = "its own" if token == "bootstrap" else "not current"
    return legend
