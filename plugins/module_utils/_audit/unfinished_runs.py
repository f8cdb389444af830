"""The runs that are under way or were left half done, and the command that finishes each."""

from __future__ import annotations

import typing as t

from .._advised_commands import SYNC, Wording
from .._facts.fleet import Fleet
from .._facts.survey import LockFacts
from .._facts.unfinished_jobs import unfinished_jobs
from .._printable_text import listing
from .fleet_checks import agent_findings, server_findings


class RunStatus(t.TypedDict):
    state: str  # under-way, half-done, cut-short or out-of-step
    run: str | None
    detail: str
    command: str  # For a run that is under way, what to run if its controller has died.


class Observer(t.NamedTuple):
    """Who asks for the status."""

    wording: Wording
    over_ssh: bool  # If not, one server looks at itself.
    dead_runs: t.Collection[str] = ()


def runs_of(fleet: Fleet, current: str | None, observer: Observer) -> list[RunStatus]:
    locks = list(filter(None, fleet.locks.values()))
    live = next(
        (each for each in locks if not each["expired"] and each["holder"]["run"] not in observer.dead_runs), None
    )
    checkpoint = next(iter(unfinished_jobs(fleet)), None)
    finish = checkpoint.finish if checkpoint else SYNC
    run = (live or locks[0])["holder"]["run"] if locks else None
    if live:
        purpose = f", for {checkpoint.subject[0].lower()}{checkpoint.subject[1:]}" if checkpoint else ""
        state, detail = "under-way", f"{_named(live)} holds the lock until {live['expires']}{purpose}."
        finish = finish.with_variables(take_over=live["holder"]["run"])
    elif checkpoint:
        begun = f" at {checkpoint.begun}" if checkpoint.begun else ""
        state, detail = "half-done", f"{checkpoint.subject} was begun{begun}, and not finished."
    elif locks:
        state = "cut-short"
        detail = f"{_named(locks[0])} ended without releasing the lock. If it was a join, run that again instead."
    else:
        state, detail = "out-of-step", _out_of_step(fleet, current)
    return (
        [{"state": state, "run": run, "detail": detail, "command": observer.wording.command(finish)}] if detail else []
    )


def _named(lock: LockFacts) -> str:
    return f"Run {lock['holder']['run']} by {lock['holder']['name']}"


def _out_of_step(fleet: Fleet, current: str | None) -> str:
    """As after `k3s token rotate` by hand, or a rotation that a node was offline for."""
    found = list(server_findings(fleet, current))
    unsafe = {each["host"] for each in found if each["host"]}
    hosts = unsafe | {
        each["host"] or "" for each in agent_findings(fleet, current) if each["id"] == "agent-token-stale"
    }
    hosts |= {s.host for s in fleet.servers if current and s.control["accepts"]["server"] not in (None, current)}
    said = ["The servers accept different tokens."] if any(not each["host"] for each in found) else []
    said += [f"Not on the cluster's tokens: {listing(sorted(hosts))}."] if hosts else []
    said += [f"Cut off by a change of CAs: {listing(fleet.cut_off)}."] if fleet.cut_off else []
    said += [f"Do not restart {listing(sorted(unsafe))} before this is fixed."] if unsafe else []
    return " ".join(said)
