"""A plan as the role's tasks read it. Every host's worker gets it, so each finds its own part without a search."""

from __future__ import annotations

import json
import typing as t

from ...module_utils._plans.phases import awaited_of, phase_of
from ...module_utils._plans.plan import NO_CHAIN, WHOLE_RUN, Plan, Wave
from ...module_utils._plans.rounds import in_rounds, leading


class Work(t.TypedDict):
    """What one host does in one module run."""

    chain: str
    awaited: str
    needs: list[str]
    steps: list[str]  # In JSON, which Ansible passes around faster than nested data.
    cleanup: list[str]  # These follow, and run also after a failure.


class Turn(t.TypedDict):
    """A round of servers, all of the agents, or a write to the user's store."""

    title: str
    phase: str
    hosts: dict[str, int]  # Those of the play that do it, each with its place in `work`.
    work: list[Work]
    delegates: dict[str, str]  # The servers outside the play, for which those hosts stand in.
    store: str | None
    of_agents: bool
    at_once: int  # 0 for as many as there are forks.
    staying: list[str]  # Those of its hosts that have a later turn.


class Script(t.TypedDict):
    run: str
    summary: list[str]
    scope: str  # In JSON.
    changes: bool
    set_aside: dict[str, str]
    turns: list[Turn]
    places: dict[str, list[int]]  # The turns that each host includes.
    in_single_file: list[str]  # The hosts whose inclusions Ansible must hear of in their order.
    aftermath: list[str] | None
    if_lost: str
    exported: dict[str, str | None]
    pending: dict[str, str | None]
    ca_hash: str | None


def script_of(plan: Plan, in_play: t.Sequence[str], *, check: bool) -> Script:
    """`in_play` is in the order in which Ansible takes the hosts."""
    present = set(in_play)
    carrier = next((host for wave in plan.recording for host in wave.hosts if host in present), in_play[0])

    def rounds(waves: list[Wave]) -> t.Iterator[Turn]:
        for each in in_rounds(waves):
            phase = phase_of(leading(next(iter(each.work.values()))).step)
            work = {host: _work(own, each.chain, plan.cleanup) for host, own in each.work.items()}
            if inside := {host: own for host, own in work.items() if host in present}:
                yield _turn(each.title, phase, inside)
            for host in (host for host in work if host not in present):
                yield {**_turn(each.title, phase, {carrier: work[host]}), "delegates": {carrier: host}}

    def store(title: str, stage: str) -> Turn:
        work = Work(chain=WHOLE_RUN, awaited="to take the token", needs=[], steps=[], cleanup=[])
        return {**_turn(title, "Store", {carrier: work}), "store": stage}

    opening, stored = list(rounds(plan.recording + plan.opening)), []
    if plan.exported:
        opening = [*rounds(plan.recording), store("Keep the new token before it is used", "pending")]
        opening += rounds(plan.opening)
        stored = [store("Make it the current one in the store", "current")]
    if plan.agent_checks:  # These agents are cut off until they restart, so a slow store must not come first.
        opening += [{**turn, "phase": "Reconnect"} for turn in _agents_turn(plan, plan.agents)]
    agents = _agents_turn(plan, [] if check else plan.agent_checks or plan.agents)
    turns = agents if check else [*opening, *stored, *agents, *rounds(plan.closing + plan.cleanup)]
    later: set[str] = set()
    for turn in reversed(turns):
        turn["staying"] = [host for host in turn["hosts"] if host in later]
        later.update(turn["hosts"])
    places, in_single_file = _line_up(turns, in_play)
    return {
        "run": plan.run,
        "summary": plan.summary,
        "scope": json.dumps(plan.scope),
        "changes": bool(plan.work),
        "set_aside": plan.set_aside,
        "turns": turns,
        "places": places,
        "in_single_file": in_single_file,
        "aftermath": plan.aftermath,
        "if_lost": plan.if_lost,
        "exported": plan.exported,
        "pending": plan.pending,
        "ca_hash": plan.ca_hash,
    }


def _turn(title: str, phase: str, work: t.Mapping[str, Work]) -> Turn:
    return Turn(
        title=title,
        phase=phase,
        hosts={host: place for place, host in enumerate(work)},
        work=list(work.values()),
        delegates={},
        store=None,
        of_agents=False,
        at_once=0,
        staying=[],
    )


def _agents_turn(plan: Plan, waves: list[Wave]) -> list[Turn]:
    """The hosts that were set aside fail in it."""
    if not waves and not plan.set_aside:
        return []
    turn = _turn(waves[0].title if waves else "Hosts that were refused", "Agents", {})
    refused = Work(chain=NO_CHAIN, awaited="", needs=[], steps=[], cleanup=[])
    turn["work"] = [*(_work([wave], wave.chain, []) for wave in waves), refused]
    turn["hosts"] = {host: place for place, wave in enumerate(waves) for host in wave.hosts}
    turn["hosts"].update(dict.fromkeys(plan.set_aside, len(waves)))
    return [{**turn, "of_agents": True, "at_once": plan.agents_at_once}]


def _work(waves: list[Wave], chain: str, cleanup: list[Wave]) -> Work:
    return {
        "chain": chain,
        "awaited": awaited_of(leading(waves).step),
        "needs": [name for wave in waves for name in wave.needs],
        "steps": [json.dumps(wave.step.as_data()) for wave in waves if wave not in cleanup],
        "cleanup": [json.dumps(wave.step.as_data()) for wave in waves if wave in cleanup],
    }


def _line_up(turns: list[Turn], in_play: t.Sequence[str]) -> tuple[dict[str, list[int]], list[str]]:
    """Ansible must first hear of the turns in their order. So a host also names those that no host before it has.

    Such a host shares one worker's place with the next host, which thus holds all later ones back until it is heard.
    """
    places, heard = {}, 0
    in_single_file: list[str] = []
    for position, host in enumerate(in_play):
        if own := [number for number, turn in enumerate(turns) if host in turn["hosts"]]:
            places[host] = sorted({*own, *range(heard, own[-1])})
            if own[-1] >= heard:
                in_single_file += in_play[position : position + 2]
                heard = own[-1] + 1
    return places, in_single_file
