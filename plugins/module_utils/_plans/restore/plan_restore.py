"""The plan of `restore`, and of a `sync` that finishes a reset. A rerun never resets a second time."""

from __future__ import annotations

import typing as t

from ..._advised_commands import SYNC, JobCommand, option
from ..._audit.certificate_checks import expiry_and_clock_findings, warning_lines
from ..._errors import InputError, RefusedError
from ..._facts.fleet import Fleet, ServerView
from ..._facts.restore_facts import LATEST
from ..._facts.restore_state import (
    RUNNING_STAGES,
    Restore,
    first_server_of,
    is_manual,
    last_restore,
    last_stage_change,
    manual_reset,
    one_cluster_refusals,
    stage_of,
    unfinished_restore,
)
from ..._facts.revocation_state import is_unfinished
from ..._facts.token_pair import node_token
from ..._facts.unfinished_jobs import unfinished_jobs
from ..._printable_text import listing
from ..._tokens.timestamps import timestamp
from ..plan import Plan, Run
from ..shared.cluster_lock import lock_refusals
from ..shared.fleet_request import FleetRequest
from ..shared.keyring_update import holders_of
from ..shared.old_pods import may_have_old_pods
from ..shared.reconnect_agents import join_url
from ..shared.refusals import host_refusals, state_refusals
from ..shared.snapshots import compact_date
from ..shared.target_tokens import TargetTokens
from . import plan_text, refusals, undone_revocation
from .choose_snapshot import choose_first_server, current_tokens
from .request import OpenedSnapshot, RestoreHosts, RestoreRequest
from .waves import RemainingRestore, plan_waves

_RERUN_WINDOW, _LONGEST_ABSENCE = 3600.0, 7 * 86400.0
_AGAIN = f"To put the snapshot in place once more, add {option('restore_again')}."


def resumable(fleet: Fleet, request: RestoreRequest) -> Restore | None:
    """`latest` may mean another snapshot by now, so it goes on with the restore that was begun."""
    restore = None if request.again else unfinished_restore(fleet)
    return restore if restore and not is_manual(restore) and request.asked in (restore["asked"], LATEST) else None


def plan_restore(hosts: RestoreHosts, request: RestoreRequest, opened: OpenedSnapshot | None, run: Run) -> Plan:
    """`opened` is None for an external datastore, and for a restore that is resumed."""
    fleet, earlier = hosts.fleet, resumable(hosts.fleet, request)
    if earlier:
        return _needing_confirmation(_plan_remainder(hosts, earlier, request.fleet, run, request.token), earlier)
    earlier = None if request.again else last_restore(fleet)
    if opened and earlier and earlier["digest"] == opened.contents["digest"]:
        if unfinished_restore(fleet):
            return _needing_confirmation(_plan_remainder(hosts, earlier, request.fleet, run), earlier)
        if any(not server.control["unhealthy"] for server in fleet.servers):
            return _plan_after_done_restore(hosts, earlier, request.fleet, run)
    elif earlier and request.snapshot == LATEST and _had_offline_hosts(hosts, earlier, run):
        raise RefusedError(
            "Hosts were offline during the last restore, and `latest` now means another snapshot",
            "To bring them back, name the one that was restored. To restore the newer one, name that.",
        )
    first_server = choose_first_server(fleet, opened and opened.choice.holder)
    found = list(refusals.missing_server_refusals(fleet))
    found += refusals.snapshot_refusals(hosts, opened, first_server) if opened else []
    if found:
        return Plan(run.holder["run"], refusals=list(map(str, found)))
    restore = _begin(fleet, request, opened, first_server, run)
    remaining = RemainingRestore(
        restore=restore,
        first_server=first_server,
        peers=[server for server in fleet.servers if server is not first_server],
        agents=list(fleet.agents),
        nodes=opened.contents["nodes"] if opened else (),
        resets=True,
        opened=opened,
        candidates=_candidates(fleet, request.token),
    )
    return _needing_confirmation(_plan_with_text(hosts, remaining, request.fleet, run), restore)


def plan_after_reset(fleet: Fleet, request: FleetRequest, run: Run) -> Plan | None:
    """For rotate and sync. None where there has been no reset that is still to be finished."""
    restore, by_hand = unfinished_restore(fleet), manual_reset(fleet)
    first_server = first_server_of(fleet, restore) if restore else by_hand and by_hand.first_server
    if not restore and not by_hand:
        return None
    try:
        can_finish = not restore or is_manual(restore) or (first_server and _has_the_data(first_server, restore))
        if request.goal != "sync" or not can_finish:
            checkpoint = unfinished_jobs(fleet)[0]
            raise (checkpoint._replace(finish=SYNC) if can_finish else checkpoint).refusal()
        for refusal in (*lock_refusals(fleet.locks, run), *host_refusals(fleet, request)):
            raise refusal
        restore = restore or _restore_from_manual_reset(fleet, t.cast("ServerView", first_server), request, run)
        plan = _plan_remainder(RestoreHosts(fleet), restore, request, run)
    except RefusedError as error:
        return Plan(run.holder["run"], refusals=[str(error)])
    plan.holders = holders_of(fleet, {name for wave in plan.waves for name in wave.needs})
    return plan


def _begin(
    fleet: Fleet, request: RestoreRequest, opened: OpenedSnapshot | None, first_server: ServerView, run: Run
) -> Restore:
    given_up = unfinished_restore(fleet)  # Its servers' files may have the snapshot's token for the moment.
    current = (given_up["token"], given_up["agent_token"]) if given_up else current_tokens(fleet)
    snapshots = (opened.token, opened.agent_token) if opened else (request.token, current and current[1])
    token, agent_token = snapshots if request.keep_snapshot_token or not current else current
    ca_hash = opened.ca_hash if opened else first_server.facts["ca_hash"]
    if not token:
        raise InputError("It is not known which token the restored data needs", "Give it as k3stoken_snapshot_token.")
    if not ca_hash:
        raise RefusedError(
            f"{first_server.host} has never started, and an external datastore cannot be checked beforehand",
            f"Start one server on it with the data's token. Then add the others with: {JobCommand('join')}",
        )
    restore = _new_restore(first_server, ca_hash, token, agent_token, run)
    restore["asked"], restore["snapshot_token"] = request.asked, snapshots[0]
    restore["digest"] = opened.contents["digest"] if opened else None
    return restore


def _restore_from_manual_reset(fleet: Fleet, first_server: ServerView, request: FleetRequest, run: Run) -> Restore:
    """A restore of the data and the tokens that this server has now."""
    stored = first_server.control["stored"]
    token = stored["fingerprints"][0] if stored else first_server.control["accepts"]["server"]
    if not token or (token not in fleet.known and token != request.wanted):
        raise RefusedError(
            f"{first_server.host} was reset to data that needs the token {token or 'of its time'}, "
            "and no server holds that",
            f"Put that token in k3stoken_new_token, and run: {SYNC}",
        )
    for refusal in state_refusals(Fleet([first_server]), TargetTokens(token, token, None, None, resumes=True)):
        raise refusal
    restore = _new_restore(first_server, str(first_server.facts["ca_hash"]), token, first_server.agent_token, run)
    earlier = last_restore(fleet)
    if earlier:  # The digest is what keeps that restore from being made twice.
        restore["digest"] = earlier["digest"]
        if not first_server.control["unstarted"] and first_server.control["reset_at"] <= last_stage_change(fleet):
            restore["id"] = earlier["id"]  # There was no reset since: only hosts that were offline are left.
    return restore


def _new_restore(first_server: ServerView, ca_hash: str, token: str, agent_token: str | None, run: Run) -> Restore:
    return {
        "id": compact_date(run.now),
        "begun": run.now,
        "asked": None,
        "digest": None,
        "seed": first_server.facts["node_name"],
        "url": join_url(first_server),
        "ca_hash": ca_hash,
        "snapshot_token": None,
        "token": token,
        "agent_token": agent_token,
    }


def _candidates(fleet: Fleet, given: str | None) -> list[str]:
    """For an external datastore. The likeliest first: the user's, then the youngest."""
    recorded = [entry["fingerprint"] for entry in reversed(fleet.keyring["tokens"]) if entry["role"] == "server"]
    held = [token for token, role in fleet.known.items() if role == "server"]
    return list(dict.fromkeys(filter(None, [given, *recorded, *held]))) if fleet.is_external else []


def _has_the_data(first_server: ServerView, restore: Restore) -> bool:
    return stage_of(first_server, restore) in ("reset", *RUNNING_STAGES) or is_manual(restore)


def _plan_remainder(
    hosts: RestoreHosts, restore: Restore, request: FleetRequest, run: Run, given: str | None = None
) -> Plan:
    fleet = hosts.fleet
    first_server = first_server_of(fleet, restore)
    if first_server is None:
        raise RefusedError(
            f"A restore onto {restore['seed']} is half done, and that server is not in this run",
            f"Include it. If it is lost: {_AGAIN[0].lower()}{_AGAIN[1:]}",
        )
    resets = not _has_the_data(first_server, restore)
    started = [s.host for s in fleet.servers if stage_of(s, restore) == "halted" and s.facts["state"] == "active"]
    if resets and started:
        raise RefusedError(f"Someone has started {listing(started)} since this restore stopped it", _AGAIN)
    others = [server for server in fleet.servers if server is not first_server]
    has_ended = is_manual(restore) and stage_of(first_server, restore) == "done"
    remaining = RemainingRestore(
        restore=restore,
        first_server=first_server,
        peers=[server for server in others if resets or _must_rejoin(server, first_server, restore)],
        agents=_due_agents(hosts, restore, run, has_ended=has_ended),
        nodes=() if resets else [node["name"] for node in fleet.membership["nodes"]],
        resets=resets,
        candidates=_candidates(fleet, given),
    )
    if unwilling := [host for host in remaining.agents if not request.restarts_agent(host)]:
        raise RefusedError(f"After a reset, {listing(unwilling)} must restart", "Leave k3stoken_restart_agents on.")
    return _plan_with_text(hosts, remaining, request, run)


def _must_rejoin(server: ServerView, first_server: ServerView, restore: Restore) -> bool:
    control, stage = server.control, stage_of(server, restore)
    if control["datastore"] == "none" and stage is None:  # However healthy, it may have caches of the old data.
        return True
    if control["datastore"] == "none" and is_manual(restore) and stage == "done":
        return bool(control["unhealthy"]) or control["accepts"]["server"] != restore["token"]
    if stage:
        return stage not in RUNNING_STAGES or bool(control["unhealthy"])
    return control["member"] not in {member["name"] for member in first_server.control["members"]}


def _due_agents(hosts: RestoreHosts, restore: Restore, run: Run, *, has_ended: bool) -> list[str]:
    """Long after a restore, an agent that never came back from it may as well have joined since."""
    fleet = hosts.fleet
    ready = {node["name"] for node in fleet.membership["nodes"] if node["ready"]}
    goes_by_marks = not has_ended or (bool(hosts.restore_facts) and run.now - last_stage_change(fleet) < _RERUN_WINDOW)
    back = {host for host, facts in hosts.restore_facts.items() if facts["reconnected_after"] == restore["id"]}
    return [
        host
        for host, facts in fleet.agents.items()
        if (goes_by_marks and host not in back)
        or facts["state"] != "active"
        or facts["node_name"] not in ready
        or ((token := facts["token"]) and token["kind"] == "password" and token["fingerprint"] != node_token(restore))
    ]


def _had_offline_hosts(hosts: RestoreHosts, restore: Restore, run: Run) -> bool:
    """Whether the user may well be running the last restore again, for hosts that it did not reach."""
    fleet = hosts.fleet
    is_recent = not unfinished_restore(fleet) and run.now - last_stage_change(fleet) < _LONGEST_ABSENCE
    missed = any(hosts.restore_facts[host]["reconnected_after"] != restore["id"] for host in fleet.agents)
    return is_recent and (missed or any(not stage_of(server, restore) for server in fleet.servers))


def _plan_after_done_restore(hosts: RestoreHosts, restore: Restore, request: FleetRequest, run: Run) -> Plan:
    """The same command again. It brings back only the hosts that were offline."""
    fleet, by_hand = hosts.fleet, manual_reset(hosts.fleet)
    for refusal in one_cluster_refusals(fleet):
        raise refusal
    ended = last_stage_change(fleet)
    outdated = by_hand.outdated_servers if by_hand else []
    said = f"This snapshot was restored at {timestamp(ended)}"
    if is_unfinished(fleet.revocation):
        raise RefusedError(f"{said}, and a revocation was begun since", f"Finish that. {_AGAIN}")
    if down := [s.host for s in fleet.servers if s.control["unhealthy"] and s.holds_datastore and s not in outdated]:
        raise RefusedError(f"{said}, and {listing(down)} has failed since", f"Start it, or run sync. {_AGAIN}")
    healthy = (server for server in fleet.servers if not server.control["unhealthy"])
    first_server = min(healthy, key=lambda server: (not server.holds_datastore, not stage_of(server, restore)))
    restore = _restore_from_manual_reset(fleet, first_server, request, run)  # Its tokens may have been rotated since.
    plan = _plan_remainder(hosts, restore, request, run)
    if plan.before_agents or plan.agents or any(fleet.locks.values()):
        plan.lines[0] = f"{said}, and is not put in place again. Bring back the hosts that were offline."
        return plan
    if request.restart_pods and may_have_old_pods(request.old_pods):
        plan.lines[0] = f"{said}, and is not put in place again. Restart the pods that are older than the restore."
        return plan
    if run.now - ended > _RERUN_WINDOW:
        raise RefusedError(f"{said}, and the cluster has run on it since", _AGAIN)
    return Plan(run.holder["run"], lines=[f"{said}. There is nothing to do.", _AGAIN], summary=["Nothing changed."])


def _plan_with_text(hosts: RestoreHosts, remaining: RemainingRestore, request: FleetRequest, run: Run) -> Plan:
    if not remaining.opened:
        for refusal in refusals.other_cluster_refusals(hosts.fleet, remaining.restore, remaining.first_server):
            raise refusal
    client_ca = undone_revocation.restored_client_ca(remaining)
    remaining = remaining._replace(nodes=set(remaining.nodes) - undone_revocation.locked_out(hosts.fleet, client_ca))
    plan = plan_waves(hosts, remaining, request, run)
    plan.lines = plan_text.plan_lines(hosts.fleet, remaining, plan, run.now)
    plan.summary = plan_text.summary(remaining, plan)
    plan.lines += plan_text.workload_lines(hosts.fleet, plan)
    warnings = list(undone_revocation.warnings(hosts.fleet, client_ca))
    plan.lines += [*warnings, *warning_lines(expiry_and_clock_findings(hosts.fleet))]
    plan.summary += warnings
    return plan


def _needing_confirmation(plan: Plan, restore: Restore) -> Plan:
    plan.confirmation = restore["digest"] or "external"
    return plan
