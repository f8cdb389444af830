"""Merge waves into Ansible tasks. A task is one module run on each of its hosts, and the next task waits for it."""

from __future__ import annotations

import dataclasses

from .._steps.step import Grouping
from .plan import WHOLE_RUN, FailureScope, Wave


@dataclasses.dataclass
class WaveGroup:
    """The waves of one task."""

    title: str = ""
    failure_scope: FailureScope = WHOLE_RUN
    by_host: dict[str, list[Wave]] = dataclasses.field(default_factory=dict)


def group_waves(waves: list[Wave]) -> list[WaveGroup]:
    """Starting a module takes longer than most steps, so a host goes straight on if it has no other to wait for."""
    groups: list[WaveGroup] = []
    for previous, wave in zip([None, *waves], waves):
        waiting = list(wave.hosts)
        if previous and _grouping(previous) is _grouping(wave) is Grouping.PARALLEL:
            groups[-1].by_host.update({host: [wave] for host in waiting})
            continue
        for earlier in _joinable(groups, wave):
            _add(earlier, wave, [host for host in waiting if host in earlier.by_host])
            waiting = [host for host in waiting if host not in earlier.by_host]
        if waiting:
            groups.append(WaveGroup(failure_scope=wave.failure_scope))
            _add(groups[-1], wave, waiting)
    return groups


def main_wave(waves: list[Wave]) -> Wave:
    """Of one host's waves in a task, the wave that gives the task its phase."""
    candidates = [wave for wave in waves if _grouping(wave) is not Grouping.INDEPENDENT] or waves[:1]
    slow = (wave for wave in candidates if _grouping(wave) in (Grouping.SLOW, Grouping.PARALLEL))
    return next(slow, candidates[-1])


def _grouping(wave: Wave) -> Grouping:
    return wave.step.traits.grouping


def _joinable(groups: list[WaveGroup], wave: Wave) -> list[WaveGroup]:
    grouping = _grouping(wave)
    if grouping is Grouping.INDEPENDENT:
        return groups[::-1]
    if grouping is Grouping.QUICK or (grouping is Grouping.QUICK_ON_ONE_HOST and len(wave.hosts) == 1):
        return [last for last in groups[-1:] if len(last.by_host) == 1 and last.failure_scope == wave.failure_scope]
    return []


def _add(group: WaveGroup, wave: Wave, hosts: list[str]) -> None:
    if hosts and not (group.title and _grouping(wave) is Grouping.INDEPENDENT):
        group.title += f", then {wave.title[0].lower()}{wave.title[1:]}" if group.title else wave.title
    for host in hosts:
        group.by_host.setdefault(host, []).append(wave)
