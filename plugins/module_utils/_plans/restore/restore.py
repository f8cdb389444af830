"""The plan of `restore`, and of a `sync` that finishes a reset. A rerun never resets a second time."""

from __future__ import annotations

import typing as t

from ..._errors import InputError, RefusedError
from ..._facts.fleet import Fleet, ServerView
from ..._facts.resets import BACK, hand_reset, last_restore, seed_of, stage_of, unfinished_restore
from ..._facts.restoring import LATEST
from ..._facts.survey import Journal
from ..._tokens.timestamps import timestamp
from ..locking import lock_refusals
from ..notes import SYNC_COMMAND, compact_date, holders_of
from ..plan import Plan, Run
from ..tokens.refusals import host_refusals
from ..tokens.request import Request as FleetRequest
from . import refusals, report
from .choice import choose_seed, current_tokens, is_external
from .request import Hosts, Opened, Request
from .waves import Course, plan_course

_RERUN_WINDOW = 3600.0
_AGAIN = "To put the snapshot in place once more, set k3stoken_restore_again, or add --again."


def resumable(fleet: Fleet, request: Request) -> Journal | None:
    """`latest` may mean another snapshot by now, so it goes on with the one that was begun."""
    journal = None if request.again else unfinished_restore(fleet)
    return journal if journal and journal["asked"] is not None and request.asked in (journal["asked"], LATEST) else None


def plan_restore(hosts: Hosts, request: Request, opened: Opened | None, run: Run) -> Plan:
    """`opened` is None for an external datastore, and for a restore that is resumed."""
    fleet, earlier = hosts.fleet, resumable(hosts.fleet, request)
    if earlier:
        return _confirmed(_finish(hosts, earlier, request.fleet, run, request.token), earlier)
    earlier = last_restore(fleet)
    if opened and earlier and earlier["digest"] == opened.contents["digest"] and not request.again:
        if unfinished_restore(fleet):
            return _confirmed(_finish(hosts, earlier, request.fleet, run), earlier)
        if any(not server.control["unhealthy"] for server in fleet.servers):
            return _after_its_end(hosts, earlier, request.fleet, run)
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
        if journal and journal["asked"] is not None and not (seed and _has_the_data(seed, journal)):
            raise RefusedError("A restore is half done", "Run the playbook k3stoken.fleet.restore again, as before.")
        if request.goal != "sync":
            raise RefusedError("A reset of the cluster is half done", f"Finish it first: {SYNC_COMMAND}")
        locks = {server.host: server.control["lock"] for server in fleet.servers}
        for refusal in (*lock_refusals(locks, run), *host_refusals(fleet, request)):
            raise refusal
        journal = journal or _adopt(fleet, t.cast("ServerView", seed), request, run)
        plan = _finish(Hosts(fleet), journal, request, run)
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
    stored = seed.control["stored"]
    token = stored["fingerprints"][0] if stored else seed.control["accepts"]["server"]
    if not token or (token not in fleet.known and token != request.wanted):
        raise RefusedError(
            f"{seed.host} was reset to data that needs the token {token or 'of its time'}, and no server holds that",
            "Run sync with it in k3stoken_new_token.",
        )
    return _journal(seed, str(seed.facts["ca_hash"]), token, seed.agent_token, run)


def _journal(seed: ServerView, ca_hash: str, token: str, agent_token: str | None, run: Run) -> Journal:
    if not seed.control["url"]:
        raise RefusedError(f"The address of {seed.host} is not known", "Give it a node-ip.")
    return {
        "id": compact_date(run.now),
        "begun": run.now,
        "asked": None,
        "digest": None,
        "seed": seed.facts["node_name"],
        "url": seed.control["url"],
        "ca_hash": ca_hash,
        "snapshot_token": None,
        "token": token,
        "agent_token": agent_token,
    }


def _candidates(fleet: Fleet, given: str | None) -> list[str]:
    """For an external datastore. The likeliest first: the user's, then the youngest."""
    recorded = [entry["fingerprint"] for entry in reversed(fleet.keyring["tokens"]) if entry["role"] == "server"]
    held = [token for token, role in fleet.known.items() if role == "server"]
    return list(dict.fromkeys(filter(None, [given, *recorded, *held]))) if is_external(fleet) else []


def _has_the_data(seed: ServerView, journal: Journal) -> bool:
    return stage_of(seed, journal) in ("reset", *BACK) or journal["asked"] is None


def _finish(hosts: Hosts, journal: Journal, request: FleetRequest, run: Run, given: str | None = None) -> Plan:
    fleet = hosts.fleet
    seed = seed_of(fleet, journal)
    if seed is None:
        raise RefusedError(
            f"A restore onto {journal['seed']} is half done, and that server is not in this run",
            f"Include it. If it is lost: {_AGAIN[0].lower()}{_AGAIN[1:]}",
        )
    resets = not _has_the_data(seed, journal)
    members = {member["name"] for member in seed.control["members"]}

    def is_due(server: ServerView) -> bool:
        if stage_of(server, journal):
            return stage_of(server, journal) not in BACK or bool(server.control["unhealthy"])
        return resets or server.control["member"] not in members

    course = Course(
        journal=journal,
        seed=seed,
        peers=[server for server in fleet.servers if server is not seed and is_due(server)],
        agents=_not_back(hosts, journal),
        nodes=() if resets else [node["name"] for node in fleet.roll["nodes"]],
        resets=resets,
        candidates=_candidates(fleet, given),
    )
    return _described(hosts, course, request, run)


def _not_back(hosts: Hosts, journal: Journal) -> list[str]:
    back = {host for host, site in hosts.sites.items() if site["returned_to"] == journal["id"]}
    return [host for host, facts in hosts.fleet.agents.items() if host not in back or facts["state"] != "active"]


def _after_its_end(hosts: Hosts, journal: Journal, request: FleetRequest, run: Run) -> Plan:
    """The same command again. It brings back only the hosts that were away."""
    fleet, by_hand = hosts.fleet, hand_reset(hosts.fleet)
    ended = max(progress["since"] for server in fleet.servers if (progress := server.control["restore"]))
    seed = by_hand.seed if by_hand else next(server for server in fleet.servers if not server.control["unhealthy"])
    is_recent, ready = run.now - ended < _RERUN_WINDOW, {node["name"] for node in fleet.roll["nodes"] if node["ready"]}
    away = set(_not_back(hosts, journal) if is_recent else ())
    agents = [host for host, facts in fleet.agents.items() if facts["node_name"] not in ready or host in away]
    peers, said = by_hand.strays if by_hand else [], f"This snapshot was restored at {timestamp(ended)}"
    if not agents and not peers and not is_recent:
        raise RefusedError(f"{said}, and the cluster has run on it since", _AGAIN)
    if not agents and not peers and not any(server.control["lock"] for server in fleet.servers):
        lines = [f"{said}. There is nothing to do.", _AGAIN]
        return Plan(run.holder["run"], lines=lines, summary=["Nothing changed."])
    # Its tokens may have been rotated since.
    going_on: Journal = {**_adopt(fleet, seed, request, run), "id": journal["id"], "digest": journal["digest"]}
    nodes = [node["name"] for node in fleet.roll["nodes"]]
    plan = _described(hosts, Course(going_on, seed, peers, agents, nodes, resets=False), request, run)
    plan.lines[0] = f"{said}, and is not put in place again. Bring back the hosts that were away."
    return plan


def _described(hosts: Hosts, course: Course, request: FleetRequest, run: Run) -> Plan:
    for refusal in () if course.opened else refusals.stranger_refusals(hosts.fleet, course.journal, course.seed):
        raise refusal
    plan = plan_course(hosts, course, request, run)
    plan.lines, plan.summary = report.plan_lines(hosts.fleet, course, plan, run.now), report.summary(course, plan)
    return plan


def _confirmed(plan: Plan, journal: Journal) -> Plan:
    plan.consent = journal["digest"] or "external"
    return plan
