"""The plan of `rotate --certificates`. It needs no API, since expired certificates may have taken that down."""

from __future__ import annotations

import typing as t

from ..._errors import K3sTokenError
from ..._facts.certificates import RENEW, invalid, is_locked_out
from ..._facts.checkpoint import half_done_refusals
from ..._facts.fleet import Fleet, ServerView
from ..._facts.membership import nodes_in_run
from ..._facts.unfinished_jobs import unfinished_jobs
from ..._steps.renew_steps import (
    MarkRenewalDone,
    RecordRenewal,
    RenewAgentCertificates,
    RenewServerCertificates,
    VerifyCertificates,
    WaitForNewCertificates,
)
from ..._steps.shared_steps import FetchKubeconfig, ListNodesAndMembers, ReconnectAgent
from ..final_check import RunScope, check_membership
from ..plan import OWN_HOST, Plan, Run, Wave
from ..shared.cluster_lock import add_lock, lock_refusals
from ..shared.fleet_request import FleetRequest
from ..shared.keyring_update import holders_of
from ..shared.reconnect_agents import (
    AgentsToReconnect,
    add_leftover_token_deletion,
    add_reconnects,
    api_server,
    join_url,
)
from ..shared.refusals import fleet_refusals, unhealthy_refusal
from ..shared.rolling_restart import RollingRestart
from . import plan_text
from .choose_nodes import RenewalTargets, choose_nodes
from .refusals import ca_refusals, server_refusals

_LONGEST_WAIT_FOR_TURN = 3600.0  # An agent's certificate must still let it in once the servers are done.


class RenewRequest(t.NamedTuple):
    fleet: FleetRequest
    expiring_within: float | None = None  # None for every node.
    kubeconfig: str | None = None  # Where the controller writes the admin kubeconfig.


def plan_renewal(fleet: Fleet, request: RenewRequest, run: Run) -> Plan:
    try:
        found: list[K3sTokenError] = list(lock_refusals(fleet.locks, run))
        found += half_done_refusals(unfinished_jobs(fleet), except_for=["rotate"])
        found += list(ca_refusals(fleet)) or fleet_refusals(fleet, request.fleet)
        if not found:
            targets = choose_nodes(fleet, request.expiring_within, fleet.cluster_time or run.now)
            found += server_refusals(fleet, request.fleet, targets)
            if not found:
                return _plan(fleet, request, targets, run)
    except K3sTokenError as error:
        found = [error]
    return Plan(run.holder["run"], refusals=list(map(str, found)))


def _plan(fleet: Fleet, request: RenewRequest, targets: RenewalTargets, run: Run) -> Plan:
    plan, api = Plan(run.holder["run"]), api_server(fleet)
    servers = [server.host for server in fleet.servers]
    plan.before_agents = list(_server_waves(fleet, targets, request.fleet))
    _add_agents(plan, fleet, targets, request.fleet, run)
    if plan.waves or targets.resumes or any(fleet.locks.values()):
        if api.control["unhealthy"] and api not in targets.servers:
            raise unhealthy_refusal(api)
        add_leftover_token_deletion(plan, fleet)
        add_lock(plan, servers, run, fleet.keyring["generation"], fleet.membership["members"])
        plan.locking.append(Wave("Record the certificates to replace", servers, RecordRenewal(targets.renewal)))
        plan.after_agents = [
            Wave("Check the servers' certificates and Leases", servers, VerifyCertificates(join_url(api))),
            Wave("Count the Nodes", [api.host], ListNodesAndMembers()),
            Wave("End the run", servers, MarkRenewalDone()),
        ]
    if request.kubeconfig:
        fetch = Wave("Fetch the admin kubeconfig", [api.host], FetchKubeconfig(request.kubeconfig))
        plan.after_agents.insert(-1, fetch)
    plan.titles_after_done = []
    plan.unreachable_advice = f"This agent stopped answering. Once it is back, run: {RENEW}"
    plan.scope = _scope(fleet, request.fleet, renews=bool(plan.locking))
    plan.lines = plan_text.plan_lines(fleet, targets, plan, request.expiring_within)
    plan.summary = plan_text.summary_lines(fleet, targets, plan, request.kubeconfig)
    foreseen = check_membership({**plan.scope, "renews": True}, fleet.membership)
    if plan.locking:
        plan.lines += [*foreseen.notes, *(f"The run will end in an error. {line}" for line in foreseen.failures)]
    else:
        plan.summary += foreseen.notes + foreseen.failures
    return plan


def _server_waves(fleet: Fleet, targets: RenewalTargets, request: FleetRequest) -> t.Iterator[Wave]:
    """A member that is down, or that its peers refuse, may have no quorum to come back to until the others restart."""
    together = [server for server in targets.servers if server.is_down or _is_refused_by_etcd(server)]
    # An etcd-only server is never ready without an API server.
    has_api = any(
        server.control["apiserver"] and (server in together or not server.control["unhealthy"])
        for server in fleet.servers
    )
    restart = RollingRestart(targets.servers, together, request.hand_over)
    for hosts, options in restart.groups(fleet, wait_ready=has_api):
        step = RenewServerCertificates(options)
        if options.together:
            yield Wave("Restart the servers that are down or have invalid certificates", hosts, step)
            yield Wave("Wait until they serve new certificates", hosts, WaitForNewCertificates(has_api))
        else:
            yield Wave(f"Restart {hosts[0]} with new certificates", hosts, step)


def _is_refused_by_etcd(server: ServerView) -> bool:
    """A killed run can leave a server running without etcd's certificates, and so without their dates."""
    certificates = server.facts["certificates"]
    has_lost_them = bool(server.control["unhealthy"]) and all(each["kind"] != "etcd" for each in certificates["found"])
    return server.holds_datastore and (has_lost_them or any(each["kind"] == "etcd" for each in invalid(certificates)))


def _add_agents(plan: Plan, fleet: Fleet, targets: RenewalTargets, request: FleetRequest, run: Run) -> None:
    nodes = {node["name"] for node in fleet.membership["nodes"]}
    locked_out, restarted = {}, []
    for host in filter(request.restarts_agent, targets.agents):
        facts = fleet.agents[host]
        if nodes and facts["node_name"] not in nodes:
            plan.refused_hosts[host] = plan_text.NODE_IS_GONE
        elif host in fleet.cut_off or is_locked_out(facts["certificates"], _LONGEST_WAIT_FOR_TURN):
            locked_out[host] = facts
        elif facts["stale_ca_hash"] or not facts["token"]:
            plan.refused_hosts[host] = plan_text.TOKEN_STOPS_START
        else:
            restarted.append(host)
    if not (restarted or locked_out or targets.renewed_agents):
        return
    api = api_server(fleet)
    url = join_url(api)
    plan.agents_at_once = request.batch_size(len(restarted) + len(locked_out))
    if restarted:
        plan.agents.append(
            Wave(f"Restart the agents, {plan.agents_at_once} at a time", restarted, RenewAgentCertificates(url))
        )
    if locked_out:
        node_token = str(api.control["passwd"]["node"])
        reconnect = ReconnectAgent(None, [], str(fleet.ca_hash), url, new_keys=True)
        add_reconnects(plan, AgentsToReconnect(locked_out, reconnect, node_token, api.host), run)
        plan.holders = holders_of(fleet, {node_token}.intersection(name for wave in plan.agents for name in wave.needs))
    if unchecked := [*locked_out, *targets.renewed_agents]:
        plan.agent_checks = [
            Wave("Check the agents' certificates and Leases", unchecked, VerifyCertificates(url), (), OWN_HOST)
        ]


def _scope(fleet: Fleet, request: FleetRequest, *, renews: bool) -> RunScope:
    return RunScope(
        membership=fleet.membership,
        nodes=nodes_in_run(fleet),
        left_out=dict(request.left_out or {}),
        ignored=list(request.ignored_nodes),
        retires=False,
        restores=False,
        renews=renews,
        joining={},
    )
