"""Run a program that starts others, so that none of them outlives the plugin."""

from __future__ import annotations

import contextlib
import os
import pathlib
import signal
import subprocess
import sys
import typing as t

from .console import Signalled

_PASSED_ON = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT)
_GRACE = 5.0
_PR_SET_PDEATHSIG = 1


def run_child(command: t.Sequence[str], **options: t.Any) -> int:
    def interrupt(number: int, __: object) -> None:
        for each in _PASSED_ON:
            signal.signal(each, signal.SIG_IGN)  # A second one must not cut the tidying short.
        raise Signalled(number)

    with contextlib.ExitStack() as restore, subprocess.Popen(command, preexec_fn=_follow_parent, **options) as child:
        try:
            for number in _PASSED_ON:
                if signal.getsignal(number) != signal.SIG_IGN:  # As it is under nohup.
                    restore.callback(signal.signal, number, signal.signal(number, interrupt))
            return child.wait()
        except Signalled as signalled:
            _end(child, signalled.number)
            raise


def _follow_parent() -> None:
    """For the one signal that cannot be passed on."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def _end(child: subprocess.Popen[bytes], number: int) -> None:
    """Ansible does not always end its workers and their ssh. A process with a session of its own may be a service."""
    family = _children(child.pid)
    family += [pid for worker in family for pid in _in_session(worker)]
    child.send_signal(number)
    with contextlib.suppress(subprocess.TimeoutExpired):
        child.wait(_GRACE)
    child.kill()
    for pid in family:
        with contextlib.suppress(OSError):
            os.kill(pid, signal.SIGTERM)


def _children(parent: int) -> list[int]:
    """None where there is no /proc."""
    found: list[int] = []
    for listing in pathlib.Path(f"/proc/{parent}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            found += map(int, listing.read_text().split())
    return found


def _in_session(parent: int) -> t.Iterator[int]:
    for pid in _children(parent):
        with contextlib.suppress(OSError):
            if os.getsid(pid) == os.getsid(parent):
                yield pid
                yield from _in_session(pid)
