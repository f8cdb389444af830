"""A restore in words: what the user agrees to, and afterwards what was kept."""

from __future__ import annotations

import typing as t

from ..._advised_commands import SYNC, JobCommand
from ..._facts.fleet import Fleet
from ..._facts.membership import missing_servers
from ..._facts.restore_facts import KEPT_PREFIX
from ..._facts.restore_state import is_manual, restore_command
from ..._printable_text import listing
from ..._steps.restore_steps import MoveDatastoreAside, RejoinServer, StartFirstServer, StopServer
from ..._steps.shared_steps import ReconnectAgent, RestartOldPods, SaveSnapshot, TakeClusterLock
from ..._steps.step import Grouping
from ..._tokens.durations import short_duration
from ..._tokens.timestamps import timestamp
from ..plan import Plan
from ..shared import workload_effects
from ..shared.plan_text import numbered_waves
from .choose_snapshot import current_tokens
from .waves import RemainingRestore


def plan_lines(fleet: Fleet, remaining: RemainingRestore, plan: Plan, now: float) -> list[str]:
    restore = remaining.restore
    waves = [wave for wave in plan.waves if wave.step.traits.grouping is not Grouping.INDEPENDENT]
    steps = numbered_waves(wave for wave in waves if not isinstance(wave.step, TakeClusterLock))
    was = current_tokens(fleet)
    tokens = restore["token"] + (f" and the agent token {restore['agent_token']}" if restore["agent_token"] else "")
    unchanged = was == (restore["token"], restore["agent_token"])
    lines = [*_what(fleet, remaining, now), f"The cluster ends on the token {tokens}{', as now' if unchanged else ''}."]
    if remaining.resets:
        lines.append("The API will be down from the stop until the first server is back.")
    lines += steps
    return lines + list(_offline_lines(fleet, remaining))


def _what(fleet: Fleet, remaining: RemainingRestore, now: float) -> t.Iterator[str]:
    restore, opened = remaining.restore, remaining.opened
    if is_manual(restore):
        yield f"Finish the reset of {remaining.first_server.host}. The cluster goes on from the data that it has now."
    elif fleet.is_external:
        yield "Bring the fleet onto the data that the external datastore has now. Restoring that is up to you."
    elif not opened:
        again = "" if remaining.resets else " The snapshot is in place, and is not put there again."
        yield f"Finish the restore of {restore['asked']} that was begun at {timestamp(restore['begun'])}.{again}"
    else:
        holder, found = opened.choice
        taken, age = timestamp(found["taken"]), short_duration(max(0, now - found["taken"]))
        yield f"Restore the {opened.contents['kind']} snapshot {found['place']}, from {holder}."
        yield f"It was taken at {taken}, so it is {age} old. The token {opened.token} opens it."
        yield f"LOST: every change in the cluster since {taken}. What it has now is kept on each server."


def _offline_lines(fleet: Fleet, remaining: RemainingRestore) -> t.Iterator[str]:
    if fleet.unreachable:
        yield f"Not reached: {listing(fleet.unreachable)}. Once they are back, run this again with the same snapshot."
    has_started = any(server.facts["ca_digest"] for server in fleet.servers)
    if remaining.resets and has_started and all(server.control["unhealthy"] for server in fleet.servers):
        yield "No server could list the others. Make sure that any outside this run is stopped, or it serves old data."
    if lost := missing_servers(fleet):
        yield f"These servers are not in this run, and will be no members any more: {listing(lost)}."


def workload_lines(fleet: Fleet, plan: Plan) -> t.Iterator[str]:
    if workload_effects.is_rke2(fleet) and plan.hosts_of(StopServer):
        yield "RKE2's etcd, API server, scheduler and controller manager outlive its service, so they are ended too."
    yield from workload_effects.container_lines(fleet, plan.hosts_of(StartFirstServer, RejoinServer, ReconnectAgent))
    yield from workload_effects.old_pod_lines(
        "pods that the restored data lacks are stopped, and pods that only it has are started. "
        "The others keep their view of the cluster from before the restore, until they restart.",
        restart=bool(plan.hosts_of(RestartOldPods)),
    )


def summary(remaining: RemainingRestore, plan: Plan) -> list[str]:
    restore, server_dir = remaining.restore, f"{remaining.first_server.facts['data_dir']}/server"
    what = remaining.opened.choice.found["name"] if remaining.opened else restore["asked"] or "its restored data"
    lines = [f"The cluster runs on {what}. Its server token is {restore['token']}, in {server_dir}/token."]
    kept = f"{server_dir}/db/{KEPT_PREFIX}-{restore['id']}"
    if restore["digest"] or plan.hosts_of(MoveDatastoreAside):
        lines.append(f"What each server had is in {kept}. Nothing prunes that.")
    saves = [wave.step.snapshot["name"] for wave in plan.waves if isinstance(wave.step, SaveSnapshot)]
    if saves:
        lines.append(f"To go back: {restore_command(saves[0])}")
    elif restore["digest"] and not is_manual(restore):
        lines.append(f"To go back: {restore_command(f'{kept}/etcd/member/snap/db')}, or for sqlite {kept}/state.db")
    if is_manual(restore) and restore["digest"] is None:
        lines.append(f"To leave the snapshot's token, or to return to a later token, run: {JobCommand('rotate')}")
    elif restore["token"] == restore["snapshot_token"]:
        lines.append("That is the snapshot's token: check that vaults and installers have it.")
    if not plan.hosts_of(RestartOldPods):
        lines.append("Workloads: a pod that watches the API keeps its view from before the restore, until it restarts.")
    lines.append(f"A server that was offline has the old data, and must not serve. To bring it in: {SYNC}")
    return lines
