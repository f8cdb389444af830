"""A plan as the role's Ansible tasks. Every host's worker gets the list, and finds its own part without a search."""

from __future__ import annotations

import json
import typing as t

from ...module_utils._plans.group_waves import group_waves, main_wave
from ...module_utils._plans.plan import OWN_HOST, WHOLE_RUN, FailureScope, Plan, Wave
from ...module_utils._steps.phases import Phase
from .write_stores import StoreStage


class HostSteps(t.TypedDict):
    """What one host does in one module run."""

    failure_scope: FailureScope
    awaited: str
    needs: list[str]
    steps: list[str]  # In JSON, which Ansible passes around faster than nested data.
    cleanup: list[str]  # These follow the steps, also after a failure.


class Task(t.TypedDict):
    """A group of the servers' waves, the waves of all agents, or a write to the user's stores."""

    title: str
    phase: str  # A Phase's value, since Ansible passes on only plain data.
    hosts: dict[str, int]  # The play's hosts that run it, each with its index in `host_steps`.
    host_steps: list[HostSteps]
    delegates: dict[str, str]  # The servers outside the play, for which those hosts stand in.
    store: StoreStage | None
    of_agents: bool
    at_once: int  # 0 for as many as there are forks.
    staying: list[str]  # The hosts that also have a later task.


class TaskList(t.TypedDict):
    run: str
    summary: list[str]
    scope: str  # In JSON.
    changes: bool
    refused_hosts: dict[str, str]
    tasks: list[Task]
    includes: dict[str, list[int]]  # The tasks that each host includes.
    throttled: list[str]  # The hosts whose includes Ansible must receive in order.
    titles_after_done: list[str] | None
    unreachable_advice: str
    exported: dict[str, str | None]
    pending: dict[str, str | None]
    ca_hash: str | None


def task_list_of(plan: Plan, in_play: t.Sequence[str], *, check: bool) -> TaskList:
    """`in_play` is in the order in which Ansible takes the hosts."""
    present = set(in_play)
    stand_in = next((host for wave in plan.locking for host in wave.hosts if host in present), in_play[0])

    def server_tasks(waves: list[Wave]) -> t.Iterator[Task]:
        for group in group_waves(waves):
            phase = main_wave(next(iter(group.by_host.values()))).step.traits.phase
            steps = {host: _host_steps(own, group.failure_scope, plan.cleanup) for host, own in group.by_host.items()}
            if inside := {host: own for host, own in steps.items() if host in present}:
                yield _task(group.title, phase, inside)
            for host in (host for host in steps if host not in present):
                yield {**_task(group.title, phase, {stand_in: steps[host]}), "delegates": {stand_in: host}}

    def store_task(title: str, stage: StoreStage) -> Task:
        return {**_task(title, Phase.STORE, {stand_in: _no_steps(WHOLE_RUN, "to take the token")}), "store": stage}

    first, stored = list(server_tasks(plan.locking + plan.before_agents)), []
    if plan.exported:
        first = [*server_tasks(plan.locking), store_task("Keep the new token before it is used", "pending")]
        first += server_tasks(plan.before_agents)
        stored = [store_task("Make it the current one in the store", "current")]
    if plan.agent_checks:  # These agents are cut off until they restart, so a slow store must not come first.
        first += _agents_task(plan, plan.agents, Phase.RECONNECT)
    agents = _agents_task(plan, [] if check else plan.agent_checks or plan.agents, Phase.AGENTS)
    tasks = agents if check else [*first, *stored, *agents, *server_tasks(plan.after_agents + plan.cleanup)]
    later: set[str] = set()
    for task in reversed(tasks):
        task["staying"] = [host for host in task["hosts"] if host in later]
        later.update(task["hosts"])
    includes, throttled = _include_order(tasks, in_play)
    return {
        "run": plan.run,
        "summary": plan.summary,
        "scope": json.dumps(plan.scope),
        "changes": bool(plan.waves),
        "refused_hosts": plan.refused_hosts,
        "tasks": tasks,
        "includes": includes,
        "throttled": throttled,
        "titles_after_done": plan.titles_after_done,
        "unreachable_advice": plan.unreachable_advice,
        "exported": plan.exported,
        "pending": plan.pending,
        "ca_hash": plan.ca_hash,
    }


def _task(title: str, phase: Phase, steps: t.Mapping[str, HostSteps]) -> Task:
    return Task(
        title=title,
        phase=phase.value,
        hosts={host: index for index, host in enumerate(steps)},
        host_steps=list(steps.values()),
        delegates={},
        store=None,
        of_agents=False,
        at_once=0,
        staying=[],
    )


def _agents_task(plan: Plan, waves: list[Wave], phase: Phase) -> list[Task]:
    """The hosts that were refused fail in this task."""
    if not waves and not plan.refused_hosts:
        return []
    task = _task(waves[0].title if waves else "Hosts that were refused", phase, {})
    task["host_steps"] = [*(_host_steps([wave], wave.failure_scope, []) for wave in waves), _no_steps(OWN_HOST, "")]
    task["hosts"] = {host: index for index, wave in enumerate(waves) for host in wave.hosts}
    task["hosts"].update(dict.fromkeys(plan.refused_hosts, len(waves)))
    return [{**task, "of_agents": True, "at_once": plan.agents_at_once}]


def _host_steps(waves: list[Wave], failure_scope: FailureScope, cleanup: list[Wave]) -> HostSteps:
    return {
        "failure_scope": failure_scope,
        "awaited": main_wave(waves).step.traits.awaited,
        "needs": [name for wave in waves for name in wave.needs],
        "steps": [json.dumps(wave.step.as_data()) for wave in waves if wave not in cleanup],
        "cleanup": [json.dumps(wave.step.as_data()) for wave in waves if wave in cleanup],
    }


def _no_steps(failure_scope: FailureScope, awaited: str) -> HostSteps:
    return HostSteps(failure_scope=failure_scope, awaited=awaited, needs=[], steps=[], cleanup=[])


def _include_order(tasks: list[Task], in_play: t.Sequence[str]) -> tuple[dict[str, list[int]], list[str]]:
    """Ansible runs included tasks in the order in which it first receives them.

    So a host also includes the earlier tasks that no host before it has. Such a host and the next host are throttled
    to one worker, which holds all later hosts back until Ansible has received those includes.
    """
    includes, received = {}, 0
    throttled: list[str] = []
    for position, host in enumerate(in_play):
        if own := [number for number, task in enumerate(tasks) if host in task["hosts"]]:
            includes[host] = sorted({*own, *range(received, own[-1])})
            if own[-1] >= received:
                throttled += in_play[position : position + 2]
                received = own[-1] + 1
    return includes, throttled
