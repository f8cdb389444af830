"""What a run shows while it works: lines for a log, or events for the kubectl plugin's live view."""

from __future__ import annotations

import contextlib
import fcntl
import io
import json
import os
import sys
import threading
import time
import typing as t

from ansible import constants
from ansible.utils.display import Display

from ..module_utils._printable_text import printable
from ._live_events import MARK_VARIABLE, Event

_LONGEST_SILENCE = 12.0
_CALLBACK = str(constants.DEFAULT_STDOUT_CALLBACK)
_BY_PLUGIN = _CALLBACK == "k3stoken.fleet._steps"

# Ansible imports this in its main process, where it would keep a piped line back until it starts its next worker.
if isinstance(sys.stdout, io.TextIOWrapper):
    sys.stdout.reconfigure(line_buffering=True)


def print_lines(lines: t.Iterable[str], *, failure: bool = False) -> None:
    """As text, where a task's result would be JSON."""
    stderr = "json" in _CALLBACK or (failure and _BY_PLUGIN)
    if text := "\n".join(printable(part) for line in lines for part in line.splitlines()):
        Display().display(text, color=constants.COLOR_ERROR if failure else None, stderr=stderr)


def send_event(event: Event) -> None:
    """Through Ansible's own output, which keeps events and lines in their order."""
    if mark := os.environ.get(MARK_VARIABLE):
        Display().display(mark + json.dumps(event), screen_only=True)


@contextlib.contextmanager
def waiting(what: str) -> t.Iterator[None]:
    """Breaks every long silence, unless the live view shows the wait."""
    began, done = time.time(), threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            if time.time() - began >= _LONGEST_SILENCE and _claim_the_silence():
                print_lines([f"Waiting for {what} ({time.time() - began:.0f} s)"])

    if not os.environ.get(MARK_VARIABLE):
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _claim_the_silence() -> bool:
    """Of all the workers that wait, only one speaks."""
    with contextlib.suppress(OSError), open(f"{constants.DEFAULT_LOCAL_TMP}/k3stoken-last-word", "a+") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        file.seek(0)
        if abs(time.time() - float(file.read() or 0)) >= _LONGEST_SILENCE:
            file.truncate(0)
            file.write(str(time.time()))
            return True
    return False
