"""Step 2: facts in, waves or refusals out. Pure: no files, no network, no clock, no secrets."""

from __future__ import annotations

from ..._errors import K3sTokenError
from ..._facts.fleet import Fleet
from ..._facts.survey import Facts, KeyringFacts
from .. import refusals
from ..plan import Plan, Wave, empty_plan, wave
from . import report
from .ledger import Ledger
from .request import Request
from .server_waves import ServerWaves
from .target import Target, choose_target

_SHORTEST_LOCK = 1800.0


def make_plan(fleet: Fleet, request: Request) -> Plan:
    try:
        found: list[K3sTokenError] = [*refusals.lock_refusals(fleet, request), *refusals.fleet_refusals(fleet, request)]
        found += refusals.version_refusals(fleet)
        if not found:
            target = choose_target(fleet, request)
            plan = _plan(fleet, request, target)
            found += [*refusals.state_refusals(fleet, target), *refusals.rewrite_refusals(fleet, target, plan)]
            if not found:
                return plan
    except K3sTokenError as error:
        found = [error]
    return {**empty_plan(request.holder["run"]), "refusals": [str(error) for error in found]}


def _plan(fleet: Fleet, request: Request, target: Target) -> Plan:
    plan = empty_plan(request.holder["run"])
    plan["servers"] = servers = [server.host for server in fleet.servers]
    plan["token"] = target.node_token if request.goal == "agent" else target.token
    stale = sorted(set(fleet.known) - {target.token, target.node_token})
    ledger, server_waves = Ledger(fleet, target, request.now), ServerWaves(fleet, request, target, stale)
    plan["opening"], plan["agents"] = server_waves.opening(), _agent_waves(fleet, request, target, stale)
    work = plan["opening"] + plan["agents"]
    needed = {target.node_token} if plan["agents"] else set()
    left_locked = any(server.control["lock"] for server in fleet.servers)
    if work or ledger.is_behind() or left_locked:
        recorded = ledger.recorded()
        lacking = _lacking(fleet, recorded)
        needed.update(lacking)
        plan["recording"] = [
            *_lock_waves(fleet, request, len(work)),
            wave("Record the tokens in the keyring", "record", servers, needs=lacking, keyring=recorded),
        ]
        snapshot = server_waves.closing_snapshot(resumed=any(e["state"] == "pending" for e in recorded["tokens"]))
        final = ledger.final(recorded, server_waves.snapshots)
        title = "Check the servers and mark the token current"
        plan["closing"] = [
            *snapshot,
            wave(title, "finish", servers, keyring=final, token=target.token, node_token=target.node_token),
        ]
        plan["unlock"] = [wave("Release the cluster lock", "unlock", servers)]
    if request.export:
        plan["exported"] = {"server": target.token, "agent": target.agent_token}
        plan["pending"] = dict(ledger.incoming)
        needed.update(filter(None, plan["exported"].values()))
    plan["holders"] = _holders(fleet, needed)
    plan["lines"] = report.plan_lines(fleet, target, plan)
    plan["summary"] = report.summary_lines(fleet, request, target, plan)
    return plan


def _agent_waves(fleet: Fleet, request: Request, target: Target, stale: list[str]) -> list[Wave]:
    def is_due(facts: Facts) -> bool:
        configured = facts["token"]
        if not configured or configured["kind"] == "bootstrap":
            return False
        if configured["fingerprint"] == target.node_token:
            return request.restart_agents and facts["restart_pending"]
        # Only sync gives the token to an agent whose own the cluster is not known to have had.
        return configured["fingerprint"] in fleet.known or request.goal == "sync"

    due = [host for host, facts in fleet.agents.items() if is_due(facts)]
    size = request.batch_size(len(due))
    batches = [due[start : start + size] for start in range(0, len(due), size)]
    # Where there is an agent token, no copy of the server token may stay on a worker either.
    replaced = [*stale, target.token] if target.agent_token else stale
    arguments = {"token": target.node_token, "stale": replaced, "restart": request.restart_agents}
    return [
        wave(f"Update agents, batch {number} of {len(batches)}", "agent", hosts, needs=[target.node_token], **arguments)
        for number, hosts in enumerate(batches, 1)
    ]


def _lock_waves(fleet: Fleet, request: Request, waves: int) -> list[Wave]:
    arguments = {
        "holder": request.holder,
        "seconds": max(_SHORTEST_LOCK, request.timeout * waves),
        "replaces": sorted(request.dead_runs),
        "generation": fleet.keyring["generation"],
    }
    first, *others = (server.host for server in fleet.servers)
    locks = [wave("Take the cluster lock", "lock", [first], **arguments)]
    return locks + ([wave("Lock the other servers", "lock", others, **arguments)] if others else [])


def _lacking(fleet: Fleet, recorded: KeyringFacts) -> list[str]:
    listed = {entry["fingerprint"] for entry in recorded["tokens"]}
    return sorted({token for server in fleet.servers for token in listed - set(server.control["known"])})


def _holders(fleet: Fleet, needed: set[str]) -> dict[str, list[str]]:
    holders = {}
    for server in fleet.servers:
        held = needed & set(server.control["known"])
        if held:
            holders[server.host] = sorted(held)
            needed = needed - held
    return holders
