"""What a playbook sends to the kubectl plugin's live view. Each event is a marked line of JSON, with no secret."""

from __future__ import annotations

import typing as t

MARK_VARIABLE = "_K3STOKEN_EVENT_MARK"  # Its value is random, so that no host's text can pass for an event.


class Surveying(t.TypedDict):
    event: t.Literal["surveying"]
    hosts: int
    may_prompt: bool  # Whether ssh can ask about a host key on the terminal.


class Planned(t.TypedDict):
    event: t.Literal["planned"]
    phases: list[str]  # Of each task.
    servers: list[str]
    agents: int


class Began(t.TypedDict):
    event: t.Literal["began"]
    task: int | None  # None in the survey.
    host: str
    awaited: str


class Ended(t.TypedDict):
    event: t.Literal["ended"]
    task: int | None
    host: str
    failed: bool
    message: str
    last: bool  # Whether the host has no later task.


class Finished(t.TypedDict):
    event: t.Literal["finished"]
    failed: bool


Event = t.Union[Surveying, Planned, Began, Ended, Finished]
