"""A plan as the role's tasks read it. Every host's worker gets it, so each finds its own part without a search."""

from __future__ import annotations

import json
import typing as t

from ...module_utils._plans.plan import WHOLE_RUN, Plan, Wave
from ...module_utils._plans.rounds import in_rounds


class Work(t.TypedDict):
    """What one host does in one module run."""

    chain: str
    needs: list[str]
    steps: list[str]  # In JSON, which Ansible passes around faster than nested data.
    cleanup: list[str]  # These follow, and run also after a failure.


class Turn(t.TypedDict):
    """A round, or a write to the user's store."""

    title: str
    work: dict[str, Work]  # By the host of the play whose task does it.
    delegates: dict[str, str]  # The servers outside the play, for which those hosts stand in.
    store: str | None


class Script(t.TypedDict):
    run: str
    refusals: list[str]
    lines: list[str]
    summary: list[str]
    scope: str  # In JSON.
    changes: bool
    set_aside: dict[str, str]
    crew: dict[str, bool]  # The hosts that take part in the turns. All others skip them without a worker.
    opening: list[Turn]
    agents: dict[str, int]  # Each one's place in `agent_work`.
    agent_work: list[Work]
    agents_title: str
    agents_at_once: int
    if_lost: str
    closing: list[Turn]
    exported: dict[str, str | None]
    pending: dict[str, str | None]


def script_of(plan: Plan, in_play: t.Sequence[str], *, check: bool) -> Script:
    present = set(in_play)
    carrier = next((host for wave in plan.recording for host in wave.hosts if host in present), in_play[0])

    def turns(waves: list[Wave]) -> t.Iterator[Turn]:
        for each in in_rounds(waves):
            work = {host: _work(own, each.chain, plan.cleanup) for host, own in each.work.items()}
            inside = {host: own for host, own in work.items() if host in present}
            if inside:
                yield Turn(title=each.title, work=inside, delegates={}, store=None)
            for host in (host for host in work if host not in present):
                yield Turn(title=each.title, work={carrier: work[host]}, delegates={carrier: host}, store=None)

    def store(title: str, stage: str) -> Turn:
        return Turn(title=title, work={carrier: _work([], WHOLE_RUN, [])}, delegates={}, store=stage)

    opening = list(turns(plan.recording + plan.opening))
    if plan.exported:
        opening = [*turns(plan.recording), store("Keep the new token before it is used", "pending")]
        opening += [*turns(plan.opening), store("Make it the current one in the store", "current")]
    opening, closing = ([], []) if check else (opening, list(turns(plan.closing + plan.cleanup)))
    agents = [] if check else plan.agents
    return {
        "run": plan.run,
        "refusals": plan.refusals,
        "lines": plan.lines,
        "summary": plan.summary,
        "scope": json.dumps(plan.scope),
        "changes": bool(plan.work),
        "set_aside": plan.set_aside,
        "crew": dict.fromkeys([carrier, *(host for turn in opening + closing for host in turn["work"])], True),
        "opening": opening,
        "agents": {host: place for place, wave in enumerate(agents) for host in wave.hosts},
        "agent_work": [_work([wave], wave.chain, []) for wave in agents],
        "agents_title": agents[0].title if agents else "Agents",
        "agents_at_once": plan.agents_at_once,
        "if_lost": plan.if_lost,
        "closing": closing,
        "exported": plan.exported,
        "pending": plan.pending,
    }


def _work(waves: list[Wave], chain: str, cleanup: list[Wave]) -> Work:
    return {
        "chain": chain,
        "needs": [name for wave in waves for name in wave.needs],
        "steps": [json.dumps(wave.step.as_data()) for wave in waves if wave not in cleanup],
        "cleanup": [json.dumps(wave.step.as_data()) for wave in waves if wave in cleanup],
    }
