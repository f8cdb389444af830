"""Where a run stands, from the events that it has told so far."""

from __future__ import annotations

import dataclasses
import itertools
import typing as t

from ..._events import Began, Ended, Event

State = t.Literal["ahead", "busy", "done", "failed", "cut"]
SURVEY, AGENTS = "Survey", "Agents"
_STARTS = ("Restart", "Join", "Start")


class Wait(t.NamedTuple):
    awaited: str
    since: float


@dataclasses.dataclass
class Server:
    state: State = "ahead"
    phase: str = ""  # Of its latest turn.
    news: str = ""
    has_started: bool = False  # What a start had to mend says more than the checks after it.


@dataclasses.dataclass
class Tally:
    total: int = 0
    done: int = 0
    failed: int = 0


@dataclasses.dataclass
class Board:
    began: float
    changed: float = 0.0  # When it last heard anything.
    planned: bool = False
    turns: list[str] = dataclasses.field(default_factory=list)  # The phase of each.
    turn: int = -1
    failed_turns: set[int] = dataclasses.field(default_factory=set)
    taken_turns: set[int] = dataclasses.field(default_factory=set)
    servers: dict[str, Server] = dataclasses.field(default_factory=dict)
    surveyed: Tally = dataclasses.field(default_factory=Tally)
    agents: Tally = dataclasses.field(default_factory=Tally)
    waits: dict[str, Wait] = dataclasses.field(default_factory=dict)  # By host, the oldest first.
    end: State | None = None

    def hear(self, event: Event, now: float) -> None:
        self.changed = now
        if event["event"] == "surveying":
            self.surveyed = Tally(event["hosts"])
        elif event["event"] == "planned":
            self.planned, self.turns, self.agents = True, event["phases"], Tally(event["agents"])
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

    def phases(self) -> t.Iterator[tuple[str, State]]:
        yield SURVEY, "done" if self.planned else self.end or "busy"
        for name, group in itertools.groupby(enumerate(self.turns), key=lambda turn: turn[1]):
            numbers = {number for number, __ in group}
            if numbers & self.failed_turns:
                yield name, "failed"
            elif not numbers & self.taken_turns:
                yield name, "ahead"
            elif self.turn in numbers and self.end in (None, "cut"):
                yield name, self.end or "busy"
            else:
                yield name, "done"

    def _begin(self, event: Began, now: float) -> None:
        self.waits[event["host"]] = Wait(event["awaited"], now)
        if event["turn"] is not None:
            self.turn = event["turn"]
            self.taken_turns.add(self.turn)
            if server := self.servers.get(event["host"]):
                server.state, server.phase = "busy", self.turns[self.turn]

    def _end(self, event: Ended) -> None:
        self.waits.pop(event["host"], None)
        number, failed = event["turn"], event["failed"]
        tally = self.surveyed if number is None else self.agents if self.turns[number] == AGENTS else Tally()
        tally.done += not failed
        tally.failed += failed
        if number is None:
            return
        if failed:
            self.failed_turns.add(number)
        if server := self.servers.get(event["host"]):
            server.state = "failed" if failed else "done" if event["last"] else "ahead"
            if failed or not server.has_started:
                server.news = event["message"].partition("\n")[0]
            server.has_started |= server.phase in _STARTS
