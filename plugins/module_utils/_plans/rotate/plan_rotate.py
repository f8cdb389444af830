"""The plan of `rotate` and of `sync`, which differ only in their target. A resumed run is planned like a fresh one."""

from __future__ import annotations

from ..._advised_commands import SYNC
from ..._audit.certificate_checks import expiry_and_clock_findings, warning_lines
from ..._audit.fleet_checks import current_token, server_findings
from ..._errors import K3sTokenError
from ..._facts.certificates import is_locked_out
from ..._facts.checkpoint import half_done_refusals
from ..._facts.fleet import Fleet
from ..._facts.membership import nodes_in_run
from ..._facts.restore_state import data_replaced_at
from ..._facts.survey import Facts, KeyringFacts
from ..._facts.unfinished_jobs import unfinished_jobs
from ..._steps.rotate_steps import UpdateAgentToken
from ..._steps.shared_steps import ListNodesAndMembers, ReconnectAgent, VerifyServerToken
from ..final_check import RunScope, check_membership
from ..plan import Plan, Run, Wave
from ..shared import refusals, s3_upload, token_copies, token_records
from ..shared.cluster_lock import add_lock_and_keyring, lock_refusals
from ..shared.fleet_request import FleetRequest
from ..shared.keyring_update import KeyringUpdate, holders_of
from ..shared.old_pods import may_have_old_pods, pods_wave
from ..shared.reconnect_agents import (
    AgentsToReconnect,
    add_leftover_token_deletion,
    add_reconnects,
    api_server,
    join_url,
)
from ..shared.server_token_waves import ServerTokenWaves
from ..shared.target_tokens import TargetTokens, choose_target
from . import plan_text


def plan_rotate(fleet: Fleet, request: FleetRequest, run: Run) -> Plan:
    try:
        found: list[K3sTokenError] = list(lock_refusals(fleet.locks, run))
        found += half_done_refusals(unfinished_jobs(fleet), except_for=["rotate"])
        found += refusals.cut_off_refusals(fleet, request)
        found += [*refusals.fleet_refusals(fleet, request), *refusals.version_refusals(fleet)]
        found += [] if found or request.goal != "sync" else _expired_server_refusals(fleet)
        if not found:
            target = choose_target(fleet, s3_upload.resuming(fleet, request), run.now)
            plan = _plan(fleet, request, run, target)
            found += [*refusals.state_refusals(fleet, target), *refusals.rewrite_refusals(fleet, target, plan)]
            found += token_copies.copy_refusals(fleet, request, target, plan)
            if not found:
                return plan
    except K3sTokenError as error:
        found = [error]
    return Plan(run.holder["run"], refusals=[str(error) for error in found])


def _expired_server_refusals(fleet: Fleet) -> refusals.Refusals:
    """Where the tokens are out of step too, sync must come first, since a renewal refuses then."""
    for host, facts, control in () if any(server_findings(fleet, current_token(fleet))) else fleet.servers:
        if control["unhealthy"] and (refusal := refusals.certificate_refusal(host, facts["certificates"])):
            yield refusal


def _plan(fleet: Fleet, request: FleetRequest, run: Run, target: TargetTokens) -> Plan:
    plan = Plan(run.holder["run"], token=target.node_token if request.goal == "agent" else target.token)
    servers = [server.host for server in fleet.servers]
    keyring_update = KeyringUpdate(fleet, target, run.now)
    server_waves = ServerTokenWaves(fleet, request, target, run.now)
    cut_off = {host: fleet.agents[host] for host in [*fleet.cut_off, *_expired_agents(fleet, request)]}
    agents = [host for host in _due_agents(fleet, request, target) if host not in cut_off]
    plan.before_agents = server_waves.waves()
    plan.agents_at_once = request.batch_size(len(agents) + len(cut_off))
    needed = {target.node_token} if agents or cut_off else set()
    for restart in (True, False):
        if hosts := [host for host in agents if request.restarts_agent(host) == restart]:
            step = UpdateAgentToken(target.node_token, target.stale_on_agents, restart)
            plan.agents.append(Wave(f"Update agents, {plan.agents_at_once} at a time", hosts, step, [step.token]))
    if cut_off:
        api = api_server(fleet)
        reconnect = ReconnectAgent(None, target.stale_on_agents, str(fleet.ca_hash), join_url(api), new_keys=True)
        add_reconnects(plan, AgentsToReconnect(cut_off, reconnect, target.node_token, api.host), run)
    plan.unreachable_advice = f"This agent stopped answering before it had the token. Once it is back, run: {SYNC}"
    restarts_pods = request.restart_pods and (bool(plan.waves) or may_have_old_pods(request.old_pods))
    backup = token_records.backup_waves(fleet, request, target.token)
    if (
        plan.waves
        or (request.goal == "sync" and (backup or token_records.has_unrecorded_bootstrap_agent(fleet, target)))
        or restarts_pods
        or keyring_update.is_behind()
        or s3_upload.is_owed(fleet)
        or any(fleet.locks.values())
    ):
        recorded = keyring_update.recorded()
        lacking = _lacking(fleet, recorded)
        needed.update(lacking)
        add_leftover_token_deletion(plan, fleet)
        add_lock_and_keyring(plan, fleet, run, recorded, lacking, fleet.membership["members"])
        plan.locking += token_records.node_token_waves(fleet, target)
        snapshot = server_waves.closing_snapshot(recorded)
        verify = VerifyServerToken(
            target.token, target.node_token, keyring_update.final(recorded, server_waves.snapshots)
        )
        plan.after_agents = [*snapshot, Wave("Check the servers and mark the token current", servers, verify), *backup]
    if restarts_pods:
        plan.after_agents.append(pods_wave(api_server(fleet).host, data_replaced_at(fleet), restart=True))
    if request.export:
        keyring_update.export_to_stores(plan)
        needed.update(filter(None, plan.exported.values()))
    plan.holders = holders_of(fleet, needed)
    plan.lines = plan_text.plan_lines(fleet, request, target, plan)
    if request.left_out is not None:
        _add_node_check(plan, fleet, target, request)
    plan.after_agents += s3_upload.confirmations(plan)
    plan.summary = plan_text.summary_lines(fleet, request, target, plan)
    left_behind = token_copies.copy_lines(fleet, target) + token_records.backup_lines(fleet, request, target.token)
    plan.lines += warning_lines(expiry_and_clock_findings(fleet))
    plan.lines += left_behind
    plan.summary += left_behind
    return plan


def _add_node_check(plan: Plan, fleet: Fleet, target: TargetTokens, request: FleetRequest) -> None:
    # A run that finishes an earlier run answers for the tokens that the earlier run retired. Once there is an agent
    # token, the server token counts as retired for agents.
    others = target.stale or (target.agent_token and fleet.keyring["tokens"])
    earlier = bool(target.resumes and others) and not (request.goal == "server" and target.agent_token)
    plan.scope = RunScope(
        membership=fleet.membership,
        nodes=nodes_in_run(fleet),
        left_out=dict(request.left_out or {}),
        ignored=list(request.ignored_nodes),
        retires=earlier or target.node_token != (target.current_agent_token or target.current),
        restores=False,
        renews=False,
        joining={},
    )
    foreseen = check_membership(plan.scope, fleet.membership)
    plan.lines += [*foreseen.notes, *(f"The run will end in an error. {line}" for line in foreseen.failures)]
    counter = next((server.host for server in fleet.servers if server.control["apiserver"]), None)
    if plan.after_agents and counter:
        plan.after_agents.append(Wave("Count the Nodes", [counter], ListNodesAndMembers()))


def _expired_agents(fleet: Fleet, request: FleetRequest) -> list[str]:
    """Only sync brings them back, and not an agent whose Node was deleted."""
    nodes = {node["name"] for node in fleet.membership["nodes"]} if request.goal == "sync" else ()
    return [
        host
        for host, facts in fleet.agents.items()
        if facts["node_name"] in nodes and is_locked_out(facts["certificates"]) and request.restarts_agent(host)
    ]


def _due_agents(fleet: Fleet, request: FleetRequest, target: TargetTokens) -> list[str]:
    def is_due(host: str, facts: Facts) -> bool:
        configured = facts["token"]
        if not configured or configured["kind"] == "bootstrap":
            return False
        if configured["fingerprint"] == target.node_token:
            return facts["stale_ca_hash"] or (request.restarts_agent(host) and facts["restart_pending"])
        # Only sync gives the token to an agent whose own the cluster is not known to have had.
        return configured["fingerprint"] in fleet.known or request.goal == "sync"

    return [host for host, facts in fleet.agents.items() if is_due(host, facts)]


def _lacking(fleet: Fleet, recorded: KeyringFacts) -> list[str]:
    listed = {entry["fingerprint"] for entry in recorded["tokens"]}
    return sorted({token for server in fleet.servers for token in listed - set(server.control["known"])})
