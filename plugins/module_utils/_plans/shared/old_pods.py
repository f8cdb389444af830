"""The wave that restarts the pods that are older than the last restore or change of CAs, or that only names them."""

from __future__ import annotations

import typing as t

from ..._facts.fleet import Fleet
from ..._facts.old_pods import OldPodCount
from ..._facts.restore_state import data_replaced_at
from ..._facts.typed_data import parse
from ..._steps.shared_steps import CountOldPods, ListOldPods, RestartOldPods
from ..host_questions import Questions
from ..plan import Wave


def ask_old_pod_count(fleet: Fleet, questions: Questions) -> OldPodCount | None:
    """None where no API server answers. The step then finds out for itself."""
    host = next((s.host for s in fleet.servers if s.control["apiserver"] and not s.control["unhealthy"]), None)
    if host is None:
        return None
    reply = questions.ask(host, CountOldPods(data_replaced_at(fleet)))
    return parse(OldPodCount, reply.answer) if reply.answer else None


def may_have_old_pods(count: OldPodCount | None) -> bool:
    return count is None or count["due"] > 0


def pods_wave(host: str, restored: float | None, *, restart: bool) -> Wave:
    """A restart must come once the job is marked done, or a budget that blocks it would block other jobs too."""
    if restart:
        return Wave("Restart the old pods, within their disruption budgets", [host], RestartOldPods(restored))
    return Wave("Name the pods that must restart", [host], ListOldPods(restored))


def count_lines(count: OldPodCount | None) -> t.Iterator[str]:
    """For the plan."""
    if count:
        yield f"{count['due']} pod(s) to evict are older than the last restore or change of CAs."
        yield from (f"The run will end in an error. {line}" for line in count["obstacles"])
