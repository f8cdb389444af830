"""What a run tells while it works: lines for a log, or events for the kubectl plugin's live view."""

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
from ._play_hosts import is_run_by_name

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


def next_step(job: str, *, is_through: bool, restarts_pods: bool = False) -> str:
    """Once a rotation or a revocation is through, the same command would begin another."""
    finisher = "sync" if is_through and job in ("rotate", "revoke") else job
    command = f"kubectl k3stoken {finisher}" if _BY_PLUGIN else f"ansible-playbook k3stoken.fleet.{finisher}"
    if finisher != job:
        option = (" --restart-pods" if _BY_PLUGIN else " -e k3stoken_restart_pods=true") if restarts_pods else ""
        return f"Next: mend that, then run `{command}{option}` on the same hosts. It finishes what is left."
    again = f"`{command}` again, with the same options" if is_run_by_name() else "the same playbook again"
    return f"Next: mend that, then run {again}. It goes on from where this run stopped."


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
