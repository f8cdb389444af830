"""Where a run stands, from the events that it has sent so far."""

from __future__ import annotations

import dataclasses
import itertools
import typing as t

from ....module_utils._steps.phases import Phase
from ..._live_events import Began, Ended, Event

State = t.Literal["ahead", "busy", "done", "failed", "cut"]


class Wait(t.NamedTuple):
    awaited: str
    since: float


@dataclasses.dataclass
class Server:
    state: State = "ahead"
    phase: Phase | None = None  # Of its latest task.
    news: str = ""
    has_started: bool = False  # What a start had to fix says more than the checks after it.


@dataclasses.dataclass
class HostCount:
    total: int = 0
    done: int = 0
    failed: int = 0


@dataclasses.dataclass
class RunState:
    began: float
    changed: float = 0.0  # When it last got an event.
    planned: bool = False
    tasks: list[Phase] = dataclasses.field(default_factory=list)  # The phase of each.
    task: int = -1
    failed_tasks: set[int] = dataclasses.field(default_factory=set)
    started_tasks: set[int] = dataclasses.field(default_factory=set)
    servers: dict[str, Server] = dataclasses.field(default_factory=dict)
    surveyed: HostCount = dataclasses.field(default_factory=HostCount)
    agents: HostCount = dataclasses.field(default_factory=HostCount)
    waits: dict[str, Wait] = dataclasses.field(default_factory=dict)  # By host, the oldest first.
    end: State | None = None

    def apply(self, event: Event, now: float) -> None:
        self.changed = now
        if event["event"] == "surveying":
            self.surveyed = HostCount(event["hosts"])
        elif event["event"] == "planned":
            self.planned, self.tasks, self.agents = True, list(map(Phase, event["phases"])), HostCount(event["agents"])
            self.servers = {host: Server() for host in event["servers"]}
        elif event["event"] == "began":
            self._begin(event, now)
        elif event["event"] == "ended":
            self._end(event)
        else:
            self.close("failed" if event["failed"] else "done", now)

    def close(self, end: State, now: float) -> None:
        self.end, self.changed = self.end or end, now
        for server in self.servers.values():
            if server.state == "busy":
                server.state, server.news = "cut", ""

    def phases(self) -> t.Iterator[tuple[Phase, State]]:
        yield Phase.SURVEY, "done" if self.planned else self.end or "busy"
        for phase, group in itertools.groupby(enumerate(self.tasks), key=lambda task: task[1]):
            numbers = {number for number, __ in group}
            if numbers & self.failed_tasks:
                yield phase, "failed"
            elif not numbers & self.started_tasks:
                yield phase, "ahead"
            elif self.task in numbers and self.end in (None, "cut"):
                yield phase, self.end or "busy"
            else:
                yield phase, "done"

    def _begin(self, event: Began, now: float) -> None:
        self.waits[event["host"]] = Wait(event["awaited"], now)
        if event["task"] is not None:
            self.task = event["task"]
            self.started_tasks.add(self.task)
            if server := self.servers.get(event["host"]):
                server.state, server.phase = "busy", self.tasks[self.task]

    def _end(self, event: Ended) -> None:
        self.waits.pop(event["host"], None)
        number, failed = event["task"], event["failed"]
        count = self.surveyed if number is None else self.agents if self.tasks[number] is Phase.AGENTS else HostCount()
        count.done += not failed
        count.failed += failed
        if number is None:
            return
        if failed:
            self.failed_tasks.add(number)
        if server := self.servers.get(event["host"]):
            server.state = "failed" if failed else "done" if event["last"] else "ahead"
            starts = self.tasks[number].starts_server
            if failed or starts or not server.has_started:
                server.news = event["message"].partition("\n")[0]
            server.has_started |= starts
