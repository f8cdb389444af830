"""Read a playbook's output: its events update the live view, and its other lines above it."""

from __future__ import annotations

import json
import select
import threading
import time
import typing as t

from rich.console import Console, RenderableType
from rich.live import Live
from rich.text import Text

from ....module_utils._printable_text import printable
from ..._live_events import Event
from .drawing import draw
from .run_state import RunState, State

_PROGRAMS = ("kubectl ", "ansible-playbook ")  # A line with a command gets no breaks of ours.
_CHUNK, _POLL, _FRAMES_A_SECOND = 1 << 16, 0.25, 4


class View(threading.Thread):
    """One thread both reads events and draws, so the run's state needs no lock."""

    def __init__(self, source: t.BinaryIO, terminal: t.TextIO, mark: str) -> None:
        super().__init__(daemon=True)
        self._source, self._mark = source, mark
        self._console = Console(file=terminal)
        self._run = RunState(time.time())
        self._live = Live(
            console=self._console,
            get_renderable=self._frame,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._drawn = 0.0
        self._end: State | None = None

    def finish(self, end: State) -> None:
        """Once the playbook is gone. `end` holds if it did not report its own end."""
        self._end = end
        self.join()

    def run(self) -> None:
        try:
            for line in self._lines():
                if line is not None:
                    self._take(line)
                if self._live.is_started and time.time() - self._drawn >= 1 / _FRAMES_A_SECOND:
                    self._live.refresh()
            self._run.close(self._end or "failed", time.time())
            self._live.stop()
        except OSError:  # The terminal is gone. The playbook must not block on a full pipe.
            for __ in self._lines():
                pass

    def _lines(self) -> t.Iterator[str | None]:
        """With None in between, as time passes. Something that the playbook started may hold the pipe for ever."""
        rest = b""
        while True:
            ended = self._end
            if select.select([self._source], [], [], 0 if ended else _POLL)[0]:
                *whole, rest = (rest + self._source.read(_CHUNK)).split(b"\n")
                yield from (line.decode(errors="replace") for line in whole)
            elif ended:
                yield rest.decode(errors="replace") or None
                return
            yield None

    def _take(self, line: str) -> None:
        text, __, data = line.partition(self._mark)
        if text or not data:
            is_pasted = not self._live.is_started and any(program in text for program in _PROGRAMS)
            self._console.print(Text(printable(text.expandtabs())), soft_wrap=is_pasted)
        if not data:
            return
        event: Event = json.loads(data)
        self._run.apply(event, time.time())
        if event["event"] == "finished":
            self._live.stop()
        elif event["event"] == "planned" and not event["phases"]:  # Only the plan is left to show.
            self._live.transient = True
            self._live.stop()
        elif event["event"] == "planned" or (event["event"] == "surveying" and not event["may_prompt"]):
            self._live.start()

    def _frame(self) -> RenderableType:
        self._drawn = time.time()
        return draw(self._run, self._drawn, ascii_only=self._console.options.ascii_only)
