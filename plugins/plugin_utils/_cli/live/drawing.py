"""A run's state as `rich` draws it. Hosts' names and messages go in as plain text, never as markup."""

from __future__ import annotations

import time

from rich.columns import Columns
from rich.console import Group, RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ....module_utils._printable_text import printable
from ....module_utils._steps.phases import Phase
from .run_state import HostCount, RunState, Server, State

_STYLES: dict[State, str] = {
    "ahead": "dim",
    "busy": "bold cyan",
    "done": "green",
    "failed": "bold red",
    "cut": "yellow",
}
_MARKS: dict[State, str] = {"ahead": "·", "busy": "◐◓◑◒", "done": "✓", "failed": "✗", "cut": "!"}
_ASCII_MARKS: dict[State, str] = {"ahead": ".", "busy": "|/-\\", "done": "+", "failed": "x", "cut": "!"}
_NAME_WIDTH, _STATE_WIDTH, _BAR_WIDTH = 26, 11, 36


def draw(run: RunState, now: float, *, ascii_only: bool) -> RenderableType:
    def marked(state: State, text: str) -> Text:
        marks = (_ASCII_MARKS if ascii_only else _MARKS)[state]
        return Text(f"{marks[int(now * 4) % len(marks)]} {printable(text)}", _STYLES[state])

    phases = dict(run.phases())
    rows = Table.grid(padding=(0, 2), expand=True)
    rows.add_column(max_width=_NAME_WIDTH, overflow="fold")
    rows.add_column(width=_STATE_WIDTH, no_wrap=True)
    rows.add_column(ratio=1, overflow="fold" if run.end or ascii_only else "ellipsis", no_wrap=not run.end)
    if not run.planned:
        rows.add_row(marked(run.end or "busy", "Hosts"), *_bar(run.surveyed))
    for host, server in run.servers.items():
        news = _duration(now - run.waits[host].since) if server.state == "busy" else server.news
        rows.add_row(marked(server.state, host), _word(server), Text(printable(news), "dim"))
    if run.agents.total:
        rows.add_row(marked(phases[Phase.AGENTS], Phase.AGENTS.value), *_bar(run.agents))
    line = Columns([marked(state, phase.value) for phase, state in run.phases()], padding=(0, 2))
    return Group("", line, "", rows, "", _footer(run))


def _word(server: Server) -> str:
    if server.phase is None:
        return "waiting"
    return {"busy": server.phase.during, "failed": "failed", "cut": "cut short"}.get(server.state, server.phase.after)


def _bar(count: HostCount) -> tuple[str, Table]:
    bar = ProgressBar(count.total, count.done, _BAR_WIDTH, complete_style="cyan", finished_style="green")
    row = Table.grid(padding=(0, 1))
    row.add_row(bar, Text(f"{count.failed} failed" if count.failed else "", "red"))
    return f"{count.done}/{count.total}", row


def _footer(run: RunState) -> Text:
    if run.end:
        word = {"done": "Done in", "failed": "Failed after"}.get(run.end, "Cut short after")
        return Text(f"{word} {_duration(run.changed - run.began)}.", _STYLES[run.end])
    if run.waits:
        host, (awaited, since) = next(iter(run.waits.items()))
        what = f"{host}{f' and {len(run.waits) - 1} more' if len(run.waits) > 1 else ''} {awaited}"
    else:
        surveyed = run.surveyed.done + run.surveyed.failed == run.surveyed.total
        what, since = "the plan" if surveyed and not run.planned else "Ansible's next task", run.changed
    clock = time.strftime("%H:%M:%S", time.localtime(since))
    return Text.assemble(printable(f"Waiting for {what}"), (f", since {clock}", "dim"))


def _duration(seconds: float) -> str:
    minutes, rest = divmod(max(0, int(seconds)), 60)
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"
