"""The waves that take a fleet from wherever it is to the end of a restore."""

from __future__ import annotations

import typing as t

from ..._facts import keyring
from ..._facts.fleet import ServerView
from ..._facts.restore_facts import KEPT_PREFIX
from ..._facts.restore_state import RUNNING_STAGES, Restore, data_replaced_at, stage_of
from ..._facts.survey import KeyringFacts
from ..._steps.restore_steps import (
    InstallService,
    MarkRestoreDone,
    MoveDatastoreAside,
    RejoinServer,
    ResetFromSnapshot,
    StartFirstServer,
    StopServer,
    UnpackSnapshot,
)
from ..._steps.shared_steps import DeleteNodePasswords, ListNodesAndMembers, ReconnectAgent, VerifyServerToken
from ..._tokens.timestamps import timestamp
from ..final_check import RunScope
from ..plan import Plan, Run, Wave
from ..shared.cluster_lock import add_lock_and_keyring
from ..shared.fleet_request import FleetRequest
from ..shared.keyring_update import KeyringUpdate
from ..shared.old_pods import pods_wave
from ..shared.reconnect_agents import AgentsToReconnect, add_leftover_token_deletion, add_reconnects, api_server
from ..shared.snapshots import snapshot_step
from ..shared.target_tokens import TargetTokens
from ..shared.token_records import node_token_waves
from .choose_snapshot import current_tokens
from .request import ON_CONTROLLER, OpenedSnapshot, RestoreHosts

_WITH_OLD_DATA = (None, "halting")


class RemainingRestore(t.NamedTuple):
    """What is still to do."""

    restore: Restore
    first_server: ServerView
    peers: list[ServerView]  # The servers that must drop their data and join.
    agents: list[str]
    nodes: t.Collection[str]  # The Nodes that the restored data is known to have.
    resets: bool  # Whether the first server is still to be stopped and given the data.
    opened: OpenedSnapshot | None = None  # None where the snapshot is on the first server already, or there is none.
    candidates: t.Sequence[str] = ()  # The tokens that an external datastore may have.


def plan_waves(hosts: RestoreHosts, remaining: RemainingRestore, request: FleetRequest, run: Run) -> Plan:
    fleet, restore, first_server = hosts.fleet, remaining.restore, remaining.first_server
    plan = Plan(run.holder["run"], token=restore["token"], ca_hash=restore["ca_hash"])
    servers = [server.host for server in fleet.servers]
    current, current_agent_token = current_tokens(fleet) or (restore["token"], restore["agent_token"])
    target = TargetTokens(current, restore["token"], current_agent_token, restore["agent_token"])
    keyring_update = KeyringUpdate(fleet, target, run.now)
    recorded = _with_snapshot_tokens(keyring_update.recorded(), remaining, run.now)
    held = [entry["fingerprint"] for entry in recorded["tokens"]]
    target = target._replace(known=held)
    api = api_server(fleet, first_server)
    plan.before_agents = [
        *_replacing(hosts, remaining, current, run),
        *_starting(hosts, remaining, target.stale, api.host),
    ]
    api_url = api.control["url"] or restore["url"]
    reconnect = ReconnectAgent(None, target.stale_on_agents, restore["ca_hash"], api_url, restore["id"])
    plan.agents_at_once = request.batch_size(len(remaining.agents))
    agents = {host: fleet.agents[host] for host in remaining.agents}
    add_reconnects(plan, AgentsToReconnect(agents, reconnect, target.node_token, api.host, set(remaining.nodes)), run)
    plan.unreachable_advice = "This agent stopped answering. Once it is back, run this again with the same snapshot."
    plan.locking = list(_preparing(hosts))
    add_leftover_token_deletion(plan, fleet)
    add_lock_and_keyring(plan, fleet, run, recorded, held, [])
    if target.current_agent_token and not target.agent_token:  # Agents that had the agent token get the server token.
        plan.locking += node_token_waves(fleet, target)
    verify = VerifyServerToken(target.token, target.node_token, keyring_update.final(recorded, []))
    restored = data_replaced_at(fleet) if stage_of(first_server, restore) == "done" else None
    plan.after_agents = [
        Wave("Check the servers", servers, verify),
        Wave("Count the Nodes", [api.host], ListNodesAndMembers()),
        Wave("Mark the restore done", servers, MarkRestoreDone()),
        pods_wave(api.host, restored, restart=request.restart_pods),
    ]
    if request.export:
        keyring_update.export_to_stores(plan)
    revoked = fleet.revocation["banned"] if fleet.revocation else []
    plan.scope = RunScope(
        membership=fleet.membership,
        nodes=sorted({*revoked, *(facts["node_name"] for facts in fleet.nodes.values())}),
        left_out=dict(request.left_out or {}),
        ignored=list(request.ignored_nodes),
        retires=False,
        restores=True,
        renews=False,
        joining={host: fleet.agents[host]["node_name"] for host in remaining.agents},
    )
    return plan


def _with_snapshot_tokens(recorded: KeyringFacts, remaining: RemainingRestore, now: float) -> KeyringFacts:
    found = [("server", token) for token in (remaining.restore["snapshot_token"], *remaining.candidates)]
    found.append(("agent", remaining.opened and remaining.opened.agent_token))
    listed = {entry["fingerprint"] for entry in recorded["tokens"]}
    entries = [keyring.new_entry(role, token, "retired", timestamp(now)) for role, token in found if token]
    for entry in entries:
        entry["retired"] = entry["created"]
    return keyring.merge(
        [recorded, {"generation": 0, "tokens": [e for e in entries if e["fingerprint"] not in listed]}]
    )


def _preparing(hosts: RestoreHosts) -> t.Iterator[Wave]:
    """Before the lock, which is a file in a server's folder."""
    for host, facts in hosts.fleet.nodes.items():
        if not facts["ca_digest"] and host in hosts.restore_facts:
            yield Wave("Set up the fresh hosts", [host], InstallService(facts["role"], hosts.configs.get(host, {})))


def _replacing(hosts: RestoreHosts, remaining: RemainingRestore, current: str, run: Run) -> t.Iterator[Wave]:
    restore, first_server, opened = remaining.restore, remaining.first_server, remaining.opened
    if opened:
        unpack = UnpackSnapshot(
            opened.choice.found["place"], opened.contents["digest"], opened.choice.holder == ON_CONTROLLER
        )
        yield Wave("Unpack the snapshot", [first_server.host], unpack)
        running = (
            s for s in [first_server, *hosts.fleet.servers] if s.control["has_data"] and not s.control["unhealthy"]
        )
        if server := next((s for s in running if s.control["can_rotate"]), None):
            token = server.control["accepts"]["server"] or current
            save = snapshot_step(server.facts["node_name"], token, run.now, KEPT_PREFIX)
            yield Wave("Snapshot the datastore as it is now", [server.host], save)
    stages = {server.host: stage_of(server, restore) for server in [first_server] * remaining.resets + remaining.peers}
    # Two waves, so that no data moves while any server could still acknowledge a write.
    if stopping := [host for host, stage in stages.items() if stage in (*_WITH_OLD_DATA, "halted")]:
        yield Wave("Stop the servers and their control planes", stopping, StopServer(restore))
    if with_old_data := [host for host, stage in stages.items() if stage in _WITH_OLD_DATA]:
        yield Wave("Set the servers' data aside", with_old_data, MoveDatastoreAside())
    if remaining.resets:
        yield Wave(f"Reset {first_server.host}", [first_server.host], ResetFromSnapshot())


def _starting(hosts: RestoreHosts, remaining: RemainingRestore, stale: list[str], api_host: str) -> t.Iterator[Wave]:
    """The servers that the API needs come first: members that have begun to join, and the API server's host."""
    restore, first_server = remaining.restore, remaining.first_server
    candidates = [token for token in (restore["snapshot_token"], restore["token"], *remaining.candidates) if token]
    start = StartFirstServer(restore, candidates, stale, wait_ready=first_server.control["apiserver"])
    if remaining.resets or stage_of(first_server, restore) not in RUNNING_STAGES or first_server.control["unhealthy"]:
        yield Wave(f"Start {first_server.host} on the restored data", [first_server.host], start)
    early = [s for s in remaining.peers if stage_of(s, restore) in ("joining", *RUNNING_STAGES) or s.host == api_host]
    late = [server for server in remaining.peers if server not in early]
    starting = [*(server.host for server in late), *remaining.agents]
    nodes = hosts.fleet.nodes
    for group in (early, late):
        yield from (Wave(f"Join {server.host} again", [server.host], RejoinServer(stale)) for server in group)
        if group is early and starting:
            delete = DeleteNodePasswords([nodes[host]["node_name"] for host in [*starting, *(s.host for s in early)]])
            yield Wave("Drop the restored node passwords", [api_host], delete)
