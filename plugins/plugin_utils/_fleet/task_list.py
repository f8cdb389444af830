"""A plan as the role's tasks read it. Every host's worker gets it, so each finds its own part without a search."""

from __future__ import annotations

import json
import typing as t

from ...module_utils._plans.group_waves import group_waves, main_wave
from ...module_utils._plans.phases import awaited_of, phase_of
from ...module_utils._plans.plan import WHOLE_RUN, Plan, Wave


class HostSteps(t.TypedDict):
    """What one host does in one module run."""

    failure_scope: str
    awaited: str
    needs: list[str]
    steps: list[str]  # In JSON, which Ansible passes around faster than nested data.
    cleanup: list[str]  # These follow, and run also after a failure.


class Task(t.TypedDict):
    """A round of servers, all of the agents, or a write to the user's store."""

    title: str
    phase: str
    hosts: dict[str, int]  # Those of the play that do it, each with its place in `work`.
    work: list[HostSteps]
    delegates: dict[str, str]  # The servers outside the play, for which those hosts stand in.
    store: str | None
    of_agents: bool
    at_once: int  # 0 for as many as there are forks.
    staying: list[str]  # Those of its hosts that have a later turn.


class TaskList(t.TypedDict):
    run: str
    summary: list[str]
    scope: str  # In JSON.
    changes: bool
    refused_hosts: dict[str, str]
    tasks: list[Task]
    places: dict[str, list[int]]  # The turns that each host includes.
    in_single_file: list[str]  # The hosts whose inclusions Ansible must hear of in their order.
    aftermath: list[str] | None
    unreachable_advice: str
    exported: dict[str, str | None]
    pending: dict[str, str | None]
    ca_hash: str | None


def task_list_of(plan: Plan, in_play: t.Sequence[str], *, check: bool) -> TaskList:
    """`in_play` is in the order in which Ansible takes the hosts."""
    present = set(in_play)
    carrier = next((host for wave in plan.locking for host in wave.hosts if host in present), in_play[0])

    def rounds(waves: list[Wave]) -> t.Iterator[Task]:
        for each in group_waves(waves):
            phase = phase_of(main_wave(next(iter(each.work.values()))).step)
            work = {host: _work(own, each.failure_scope, plan.cleanup) for host, own in each.work.items()}
            if inside := {host: own for host, own in work.items() if host in present}:
                yield _task_(each.title, phase, inside)
            for host in (host for host in work if host not in present):
                yield {**_task_(each.title, phase, {carrier: work[host]}), "delegates": {carrier: host}}

    def store(title: str, stage: str) -> Task:
        work = HostSteps(failure_scope=WHOLE_RUN, awaited="to take the token", needs=[], steps=[], cleanup=[])
        return {**_task_(title, "Store", {carrier: work}), "store": stage}

    opening, stored = list(rounds(plan.locking + plan.before_agents)), []
    if plan.exported:
        opening = [*rounds(plan.locking), store("Keep the new token before it is used", "pending")]
        opening += rounds(plan.before_agents)
        stored = [store("Make it the current one in the store", "current")]
    if plan.agent_checks:  # These agents are cut off until they restart, so a slow store must not come first.
        opening += [{**task, "phase": "Reconnect"} for task in _agents_task(plan, plan.agents)]
    agents = _agents_task(plan, [] if check else plan.agent_checks or plan.agents)
    tasks = agents if check else [*opening, *stored, *agents, *rounds(plan.after_agents + plan.cleanup)]
    later: set[str] = set()
    for task in reversed(tasks):
        task["staying"] = [host for host in task["hosts"] if host in later]
        later.update(task["hosts"])
    places, in_single_file = _line_up(tasks, in_play)
    return {
        "run": plan.run,
        "summary": plan.summary,
        "scope": json.dumps(plan.scope),
        "changes": bool(plan.work),
        "refused_hosts": plan.refused_hosts,
        "tasks": tasks,
        "places": places,
        "in_single_file": in_single_file,
        "aftermath": plan.aftermath,
        "unreachable_advice": plan.unreachable_advice,
        "exported": plan.exported,
        "pending": plan.pending,
        "ca_hash": plan.ca_hash,
    }


def _task_(title: str, phase: str, work: t.Mapping[str, HostSteps]) -> Task:
    return Task(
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


def _agents_task(plan: Plan, waves: list[Wave]) -> list[Task]:
    """The hosts that were set aside fail in it."""
    if not waves and not plan.refused_hosts:
        return []
    task = _task_(waves[0].title if waves else "Hosts that were refused", "Agents", {})
    refused = HostSteps(failure_scope=OWN_HOST, awaited="", needs=[], steps=[], cleanup=[])
    task["work"] = [*(_work([wave], wave.failure_scope, []) for wave in waves), refused]
    task["hosts"] = {host: place for place, wave in enumerate(waves) for host in wave.hosts}
    task["hosts"].update(dict.fromkeys(plan.refused_hosts, len(waves)))
    return [{**task, "of_agents": True, "at_once": plan.agents_at_once}]


def _work(waves: list[Wave], failure_scope: str, cleanup: list[Wave]) -> HostSteps:
    return {
        "failure_scope": failure_scope,
        "awaited": awaited_of(main_wave(waves).step),
        "needs": [name for wave in waves for name in wave.needs],
        "steps": [json.dumps(wave.step.as_data()) for wave in waves if wave not in cleanup],
        "cleanup": [json.dumps(wave.step.as_data()) for wave in waves if wave in cleanup],
    }


def _line_up(tasks: list[Task], in_play: t.Sequence[str]) -> tuple[dict[str, list[int]], list[str]]:
    """Ansible must first hear of the turns in their order. So a host also names those that no host before it has.

    Such a host shares one worker's place with the next host, which thus holds all later ones back until it is heard.
    """
    places, heard = {}, 0
    in_single_file: list[str] = []
    for position, host in enumerate(in_play):
        if own := [number for number, task in enumerate(tasks) if host in task["hosts"]]:
            places[host] = sorted({*own, *range(heard, own[-1])})
            if own[-1] >= heard:
                in_single_file += in_play[position : position + 2]
                heard = own[-1] + 1
    return places, in_single_file
