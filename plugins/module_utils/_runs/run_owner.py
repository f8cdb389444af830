"""Who this run is, and which of the runs that hold a lock are dead."""

from __future__ import annotations

import contextlib
import getpass
import hashlib
import os
import socket
import typing as t

from .._clock import Clock
from .._facts.survey import LockFacts, LockHolder
from .._plans.plan import Run


class RunOwner(t.NamedTuple):
    clock: Clock
    pid: int  # Of a process that lives as long as the run.
    take_over: str | None = None
    timeout: float = 300.0
    forks: int = 5

    def begin(self, locks: t.Iterable[LockFacts | None]) -> Run:
        own = LockHolder(run=f"r{os.urandom(4).hex()}", name=_user_at_host(), machine=_process_space(), pid=self.pid)
        dead = frozenset(
            holder["run"]
            for holder in (lock["holder"] for lock in locks if lock)
            if holder["run"] == self.take_over or (holder["machine"] == own["machine"] and not _is_alive(holder["pid"]))
        )
        return Run(own, self.clock.now(), dead, self.timeout, self.forks)


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except (ProcessLookupError, OverflowError):
        return False
    except PermissionError:
        pass
    try:  # A zombie has ended, but takes signals until its parent reaps it.
        with open(f"/proc/{pid}/stat", "rb") as status:
            return not status.read().rpartition(b") ")[2].startswith(b"Z")
    except OSError:
        return True


def _user_at_host() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = str(os.getuid())
    return f"{user}@{socket.gethostname()}"


def _process_space() -> str:
    """Equal for two runs only if a process id means the same to both: containers share host names and kernels."""
    marks = [socket.gethostname()]
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id", encoding="ascii") as boot:
        marks += [boot.read(), os.readlink("/proc/self/ns/pid")]
    return hashlib.sha256("\n".join(marks).encode()).hexdigest()[:16]
