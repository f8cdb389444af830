"""The waves that take a fleet from wherever it is to the end of a restore's journal."""

from __future__ import annotations

import typing as t

from ..._facts import keyring, steps
from ..._facts.fleet import ServerView
from ..._facts.resets import BACK, last_restored, stage_of
from ..._facts.restoring import KEPT_PREFIX
from ..._facts.survey import Journal, KeyringFacts
from ..._tokens.timestamps import timestamp
from ..locking import lock_waves, unlock_wave
from ..notes import snapshot_step
from ..plan import Plan, Run, Wave
from ..pods import pods_wave
from ..returning import Returns, add_returns, api_server
from ..tokens.ledger import Ledger
from ..tokens.request import Request
from ..tokens.target import Target
from ..verdict import Scope
from .choice import current_tokens
from .request import ON_CONTROLLER, Hosts, Opened

_WITH_OLD_DATA = (None, "halting")


class Course(t.NamedTuple):
    """What is still to do."""

    journal: Journal
    seed: ServerView
    peers: list[ServerView]  # Those that must drop their data and join.
    agents: list[str]
    nodes: t.Collection[str]  # Those that the restored data is known to have.
    resets: bool  # Whether the seed is still to be stopped and given the data.
    opened: Opened | None = None  # None where the snapshot is on the seed already, or there is none.
    candidates: t.Sequence[str] = ()  # The tokens that an external datastore may have.


def plan_course(hosts: Hosts, course: Course, request: Request, run: Run) -> Plan:
    fleet, journal, seed = hosts.fleet, course.journal, course.seed
    plan = Plan(run.holder["run"], token=journal["token"], ca_hash=journal["ca_hash"])
    servers = [server.host for server in fleet.servers]
    current, current_agent_token = current_tokens(fleet) or (journal["token"], journal["agent_token"])
    target = Target(current, journal["token"], current_agent_token, journal["agent_token"])
    ledger, node_token = Ledger(fleet, target, run.now), target.node_token
    recorded = _with_the_snapshots(ledger.recorded(), course, run.now)
    held = [entry["fingerprint"] for entry in recorded["tokens"]]
    stale = target.stale(held)
    api = api_server(fleet, seed)
    host_of_api, api_url = api.host, api.control["url"] or journal["url"]

    plan.opening = [*_replacing(hosts, course, current, run), *_starting(hosts, course, stale, host_of_api)]
    template = steps.Return(None, target.stale_on_agents(held), journal["ca_hash"], api_url, journal["id"])
    plan.agents_at_once = request.batch_size(len(course.agents))
    agents = {host: fleet.agents[host] for host in course.agents}
    add_returns(plan, Returns(agents, template, node_token, host_of_api, set(course.nodes)), run)
    plan.if_lost = "This agent stopped answering. Once it is back, run this again with the same snapshot."
    turns = plan.turns_with(len(course.agents))
    plan.recording = [
        *_preparing(hosts),
        *lock_waves(servers, run, turns, fleet.keyring["generation"], []),
        Wave("Record the tokens in the keyring", servers, steps.Record(recorded), held),
    ]
    finish = steps.Finish(journal["token"], node_token, ledger.final(recorded, []))
    restored = last_restored(fleet) if stage_of(seed, journal) == "done" else None
    plan.closing = [
        Wave("Check the servers", servers, finish),
        Wave("Count the Nodes", [host_of_api], steps.Count()),
        Wave("Close the journal", servers, steps.Close()),
        pods_wave(host_of_api, restored, restart=request.restart_pods),
    ]
    plan.cleanup.append(unlock_wave(servers))
    if request.export:
        plan.exported = {"server": journal["token"], "agent": journal["agent_token"]}
        plan.pending = dict(ledger.incoming)
    banned = fleet.revocation["banned"] if fleet.revocation else []
    plan.scope = Scope(
        roll=fleet.roll,
        nodes=sorted({*banned, *(facts["node_name"] for facts in fleet.nodes.values())}),
        left_out=dict(request.left_out or {}),
        ignored=list(request.ignored_nodes),
        retires=False,
        restores=True,
        joining={host: fleet.agents[host]["node_name"] for host in course.agents},
    )
    return plan


def _with_the_snapshots(recorded: KeyringFacts, course: Course, now: float) -> KeyringFacts:
    found = [("server", token) for token in (course.journal["snapshot_token"], *course.candidates)]
    found.append(("agent", course.opened and course.opened.agent_token))
    listed = {entry["fingerprint"] for entry in recorded["tokens"]}
    entries = [keyring.new_entry(role, token, "retired", timestamp(now)) for role, token in found if token]
    for entry in entries:
        entry["retired"] = entry["created"]
    return keyring.merge(
        [recorded, {"generation": 0, "tokens": [e for e in entries if e["fingerprint"] not in listed]}]
    )


def _preparing(hosts: Hosts) -> t.Iterator[Wave]:
    """Before the lock, which is a file in a server's folder."""
    for host, facts in hosts.fleet.nodes.items():
        if not facts["ca_digest"] and host in hosts.sites:
            yield Wave("Set up the fresh hosts", [host], steps.Prepare(facts["role"], hosts.configs.get(host, {})))


def _replacing(hosts: Hosts, course: Course, current: str, run: Run) -> t.Iterator[Wave]:
    journal, seed, opened = course.journal, course.seed, course.opened
    if opened:
        place = opened.choice.found["place"]
        copy = place if opened.choice.holder == ON_CONTROLLER else None
        source = steps.Source(copy=copy, checksum=opened.contents["digest"])
        yield Wave("Unpack the snapshot", [seed.host], steps.Stage(place, source))
        running = (s for s in [seed, *hosts.fleet.servers] if s.control["has_data"] and not s.control["unhealthy"])
        if server := next((s for s in running if s.control["can_rotate"]), None):
            token = server.control["accepts"]["server"] or current
            save = snapshot_step(server.facts["node_name"], token, run.now, KEPT_PREFIX)
            yield Wave("Snapshot the datastore as it is now", [server.host], save)
    stages = {server.host: stage_of(server, journal) for server in [seed] * course.resets + course.peers}
    # Two waves, so that no data moves while any server could still acknowledge a write.
    if stopping := [host for host, stage in stages.items() if stage in (*_WITH_OLD_DATA, "halted")]:
        yield Wave("Stop the servers and their control planes", stopping, steps.StopServer(journal))
    if with_old_data := [host for host, stage in stages.items() if stage in _WITH_OLD_DATA]:
        yield Wave("Set the servers' data aside", with_old_data, steps.SetDataAside())
    if course.resets:
        yield Wave(f"Reset {seed.host}", [seed.host], steps.Reset())


def _starting(hosts: Hosts, course: Course, stale: list[str], host_of_api: str) -> t.Iterator[Wave]:
    """First those that the API needs: members that have begun to join, since they count in the quorum, and its host."""
    journal, seed = course.journal, course.seed
    candidates = [token for token in (journal["snapshot_token"], journal["token"], *course.candidates) if token]
    revive = steps.Revive(journal, candidates, stale, await_ready=seed.control["apiserver"])
    if course.resets or stage_of(seed, journal) not in BACK or seed.control["unhealthy"]:
        yield Wave(f"Start {seed.host} on the restored data", [seed.host], revive)
    early = [s for s in course.peers if stage_of(s, journal) in ("joining", *BACK) or s.host == host_of_api]
    late = [server for server in course.peers if server not in early]
    starting = [*(server.host for server in late), *course.agents]
    nodes = hosts.fleet.nodes
    for group in (early, late):
        yield from (Wave(f"Join {server.host} again", [server.host], steps.Rejoin(stale)) for server in group)
        if group is early and starting:
            admit = steps.Admit([nodes[host]["node_name"] for host in [*starting, *(s.host for s in early)]])
            yield Wave("Drop the restored node passwords", [host_of_api], admit)
