"""The plan of `restore`, and of a `sync` that finishes a reset. A rerun never resets a second time."""

from __future__ import annotations

import typing as t

from ..._errors import InputError, RefusedError
from ..._facts.fleet import Fleet, ServerView
from ..._facts.resets import (
    BACK,
    hand_reset,
    is_adopted,
    last_restore,
    restore_ended,
    seed_of,
    stage_of,
    unfinished_restore,
    unity_refusals,
)
from ..._facts.restoring import LATEST
from ..._facts.revocations import is_unfinished
from ..._facts.survey import Journal
from ..._tokens.timestamps import timestamp
from ..._words import listing
from ..locking import lock_refusals
from ..notes import SYNC_COMMAND, compact_date, holders_of
from ..plan import Plan, Run
from ..pods import may_have_old_pods
from ..returning import join_url
from ..tokens.refusals import host_refusals, state_refusals
from ..tokens.request import Request as FleetRequest
from ..tokens.target import Target
from . import refusals, report, revoked
from .choice import choose_seed, current_tokens
from .request import Hosts, Opened, Request
from .waves import Course, plan_course

_RERUN_WINDOW, _LONGEST_ABSENCE = 3600.0, 7 * 86400.0
_AGAIN = "To put the snapshot in place once more, set k3stoken_restore_again, or add --again."


def resumable(fleet: Fleet, request: Request) -> Journal | None:
    """`latest` may mean another snapshot by now, so it goes on with the one that was begun."""
    journal = None if request.again else unfinished_restore(fleet)
    return journal if journal and not is_adopted(journal) and request.asked in (journal["asked"], LATEST) else None


def plan_restore(hosts: Hosts, request: Request, opened: Opened | None, run: Run) -> Plan:
    """`opened` is None for an external datastore, and for a restore that is resumed."""
    fleet, earlier = hosts.fleet, resumable(hosts.fleet, request)
    if earlier:
        return _confirmed(_finish(hosts, earlier, request.fleet, run, request.token), earlier)
    earlier = None if request.again else last_restore(fleet)
    if opened and earlier and earlier["digest"] == opened.contents["digest"]:
        if unfinished_restore(fleet):
            return _confirmed(_finish(hosts, earlier, request.fleet, run), earlier)
        if any(not server.control["unhealthy"] for server in fleet.servers):
            return _after_its_end(hosts, earlier, request.fleet, run)
    elif earlier and request.snapshot == LATEST and _is_awaited(hosts, earlier, run):
        raise RefusedError(
            "Hosts were away during the last restore, and `latest` now means another snapshot",
            "To bring them back, name the one that was restored. To restore the newer one, name that.",
        )
    seed = choose_seed(fleet, opened and opened.choice.holder)
    found = list(refusals.bystander_refusals(fleet))
    found += refusals.snapshot_refusals(hosts, opened, seed) if opened else []
    if found:
        return Plan(run.holder["run"], refusals=list(map(str, found)))
    journal = _begin(fleet, request, opened, seed, run)
    course = Course(
        journal=journal,
        seed=seed,
        peers=[server for server in fleet.servers if server is not seed],
        agents=list(fleet.agents),
        nodes=opened.contents["nodes"] if opened else (),
        resets=True,
        opened=opened,
        candidates=_candidates(fleet, request.token),
    )
    return _confirmed(_described(hosts, course, request.fleet, run), journal)


def plan_after_reset(fleet: Fleet, request: FleetRequest, run: Run) -> Plan | None:
    """For rotate and sync. None where there has been no reset that is still to be finished."""
    journal, by_hand = unfinished_restore(fleet), hand_reset(fleet)
    seed = seed_of(fleet, journal) if journal else by_hand and by_hand.seed
    if not journal and not by_hand:
        return None
    try:
        if journal and not is_adopted(journal) and not (seed and _has_the_data(seed, journal)):
            raise RefusedError("A restore is half done", "Run the playbook k3stoken.fleet.restore again, as before.")
        if request.goal != "sync":
            raise RefusedError("A reset of the cluster is half done", f"Finish it first: {SYNC_COMMAND}")
        locks = {server.host: server.control["lock"] for server in fleet.servers}
        for refusal in (*lock_refusals(locks, run), *host_refusals(fleet, request)):
            raise refusal
        plan = _finish(Hosts(fleet), journal or _adopt(fleet, t.cast("ServerView", seed), request, run), request, run)
    except RefusedError as error:
        return Plan(run.holder["run"], refusals=[str(error)])
    plan.holders = holders_of(fleet, {name for wave in plan.work for name in wave.needs})
    return plan


def _begin(fleet: Fleet, request: Request, opened: Opened | None, seed: ServerView, run: Run) -> Journal:
    given_up = unfinished_restore(fleet)  # Its servers' files may have the snapshot's token for the moment.
    current = (given_up["token"], given_up["agent_token"]) if given_up else current_tokens(fleet)
    snapshots = (opened.token, opened.agent_token) if opened else (request.token, current and current[1])
    token, agent_token = snapshots if request.keep_snapshot_token or not current else current
    ca_hash = opened.ca_hash if opened else seed.facts["ca_hash"]
    if not token:
        raise InputError("It is not known which token the restored data needs", "Give it as k3stoken_snapshot_token.")
    if not ca_hash:
        raise RefusedError(
            f"{seed.host} has never started, and an external datastore cannot be checked beforehand",
            "Start one server on it with the data's token, and add the others with k3stoken.fleet.join.",
        )
    journal = _journal(seed, ca_hash, token, agent_token, run)
    journal["asked"], journal["snapshot_token"] = request.asked, snapshots[0]
    journal["digest"] = opened.contents["digest"] if opened else None
    return journal


def _adopt(fleet: Fleet, seed: ServerView, request: FleetRequest, run: Run) -> Journal:
    """A journal for the data and the tokens that this server has now."""
    stored = seed.control["stored"]
    token = stored["fingerprints"][0] if stored else seed.control["accepts"]["server"]
    if not token or (token not in fleet.known and token != request.wanted):
        raise RefusedError(
            f"{seed.host} was reset to data that needs the token {token or 'of its time'}, and no server holds that",
            "Run sync with it in k3stoken_new_token.",
        )
    for refusal in state_refusals(Fleet([seed]), Target(token, token, None, None, resumes=True)):
        raise refusal
    journal, earlier = _journal(seed, str(seed.facts["ca_hash"]), token, seed.agent_token, run), last_restore(fleet)
    if earlier:  # The digest is what keeps that restore from being made twice.
        journal["digest"] = earlier["digest"]
        if not seed.control["unstarted"] and seed.control["reset_at"] <= restore_ended(fleet):
            journal["id"] = earlier["id"]  # There was no reset since: only hosts that were away are left.
    return journal


def _journal(seed: ServerView, ca_hash: str, token: str, agent_token: str | None, run: Run) -> Journal:
    return {
        "id": compact_date(run.now),
        "begun": run.now,
        "asked": None,
        "digest": None,
        "seed": seed.facts["node_name"],
        "url": join_url(seed),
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


def _has_the_data(seed: ServerView, journal: Journal) -> bool:
    return stage_of(seed, journal) in ("reset", *BACK) or is_adopted(journal)


def _finish(hosts: Hosts, journal: Journal, request: FleetRequest, run: Run, given: str | None = None) -> Plan:
    fleet = hosts.fleet
    seed = seed_of(fleet, journal)
    if seed is None:
        raise RefusedError(
            f"A restore onto {journal['seed']} is half done, and that server is not in this run",
            f"Include it. If it is lost: {_AGAIN[0].lower()}{_AGAIN[1:]}",
        )
    resets = not _has_the_data(seed, journal)
    revived = [s.host for s in fleet.servers if stage_of(s, journal) == "halted" and s.facts["state"] == "active"]
    if resets and revived:
        raise RefusedError(f"Someone has started {listing(revived)} since this restore stopped it", _AGAIN)
    course = Course(
        journal=journal,
        seed=seed,
        peers=[server for server in fleet.servers if server is not seed and (resets or _is_out(server, seed, journal))],
        agents=_due_agents(hosts, journal, run, has_ended=is_adopted(journal) and stage_of(seed, journal) == "done"),
        nodes=() if resets else [node["name"] for node in fleet.roll["nodes"]],
        resets=resets,
        candidates=_candidates(fleet, given),
    )
    if unwilling := [host for host in course.agents if not request.restarts_agent(host)]:
        raise RefusedError(f"After a reset, {listing(unwilling)} must restart", "Leave k3stoken_restart_agents on.")
    return _described(hosts, course, request, run)


def _is_out(server: ServerView, seed: ServerView, journal: Journal) -> bool:
    control, stage = server.control, stage_of(server, journal)
    if control["datastore"] == "none" and stage is None:  # However healthy, it may have caches of the old data.
        return True
    if control["datastore"] == "none" and is_adopted(journal) and stage == "done":
        return bool(control["unhealthy"]) or control["accepts"]["server"] != journal["token"]
    if stage:
        return stage not in BACK or bool(control["unhealthy"])
    return control["member"] not in {member["name"] for member in seed.control["members"]}


def _due_agents(hosts: Hosts, journal: Journal, run: Run, *, has_ended: bool) -> list[str]:
    """Long after a restore, an agent that never came back from it may as well have joined since."""
    fleet, node_token = hosts.fleet, journal["agent_token"] or journal["token"]
    ready = {node["name"] for node in fleet.roll["nodes"] if node["ready"]}
    goes_by_marks = not has_ended or (bool(hosts.sites) and run.now - restore_ended(fleet) < _RERUN_WINDOW)
    back = {host for host, site in hosts.sites.items() if site["returned_to"] == journal["id"]}
    return [
        host
        for host, facts in fleet.agents.items()
        if (goes_by_marks and host not in back)
        or facts["state"] != "active"
        or facts["node_name"] not in ready
        or ((token := facts["token"]) and token["kind"] == "password" and token["fingerprint"] != node_token)
    ]


def _is_awaited(hosts: Hosts, journal: Journal, run: Run) -> bool:
    """Whether the user may well be running the last restore again, for hosts that it did not reach."""
    fleet = hosts.fleet
    is_recent = not unfinished_restore(fleet) and run.now - restore_ended(fleet) < _LONGEST_ABSENCE
    missed = any(hosts.sites[host]["returned_to"] != journal["id"] for host in fleet.agents)
    return is_recent and (missed or any(not stage_of(server, journal) for server in fleet.servers))


def _after_its_end(hosts: Hosts, journal: Journal, request: FleetRequest, run: Run) -> Plan:
    """The same command again. It brings back only the hosts that were away."""
    fleet, by_hand = hosts.fleet, hand_reset(hosts.fleet)
    for refusal in unity_refusals(fleet):
        raise refusal
    ended, strays = restore_ended(fleet), by_hand.strays if by_hand else []
    said = f"This snapshot was restored at {timestamp(ended)}"
    if is_unfinished(fleet.revocation):
        raise RefusedError(f"{said}, and a revocation was begun since", f"Finish that. {_AGAIN}")
    if down := [s.host for s in fleet.servers if s.control["unhealthy"] and s.holds_datastore and s not in strays]:
        raise RefusedError(f"{said}, and {listing(down)} has failed since", f"Start it, or run sync. {_AGAIN}")
    healthy = (server for server in fleet.servers if not server.control["unhealthy"])
    seed = min(healthy, key=lambda server: (not server.holds_datastore, not stage_of(server, journal)))
    plan = _finish(hosts, _adopt(fleet, seed, request, run), request, run)  # Its tokens may have been rotated since.
    if plan.opening or plan.agents or any(server.control["lock"] for server in fleet.servers):
        plan.lines[0] = f"{said}, and is not put in place again. Bring back the hosts that were away."
        return plan
    if request.restart_pods and may_have_old_pods(request.old_pods):
        plan.lines[0] = f"{said}, and is not put in place again. Restart the pods that are older than the restore."
        return plan
    if run.now - ended > _RERUN_WINDOW:
        raise RefusedError(f"{said}, and the cluster has run on it since", _AGAIN)
    return Plan(run.holder["run"], lines=[f"{said}. There is nothing to do.", _AGAIN], summary=["Nothing changed."])


def _described(hosts: Hosts, course: Course, request: FleetRequest, run: Run) -> Plan:
    for refusal in () if course.opened else refusals.stranger_refusals(hosts.fleet, course.journal, course.seed):
        raise refusal
    client_ca = revoked.restored_client_ca(course)
    course = course._replace(nodes=set(course.nodes) - revoked.locked_out(hosts.fleet, client_ca))
    plan = plan_course(hosts, course, request, run)
    plan.lines, plan.summary = report.plan_lines(hosts.fleet, course, plan, run.now), report.summary(course, plan)
    plan.lines += report.workload_lines(hosts.fleet, plan)
    warnings = list(revoked.warnings(hosts.fleet, client_ca))
    plan.lines += warnings
    plan.summary += warnings
    return plan


def _confirmed(plan: Plan, journal: Journal) -> Plan:
    plan.consent = journal["digest"] or "external"
    return plan
