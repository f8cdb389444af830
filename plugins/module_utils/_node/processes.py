"""This machine's processes, as /proc shows them. A process may end at any moment, so nothing here fails for that."""

from __future__ import annotations

import contextlib
import os
import re
import typing as t

from .._printable_text import printable

_LISTENING = "0A"


class Process(t.NamedTuple):
    pid: int
    name: str
    parent: int
    start_ticks: int  # Since the boot. With the id, it distinguishes this process from a later one.

    @classmethod
    def find(cls, pid: int) -> Process | None:
        """None for a zombie too, once its last thread has let go of its files."""
        head, __, tail = _read(f"/proc/{pid}/stat").rpartition(") ")
        fields = tail.split()
        if len(fields) < 20 or (fields[0] in "ZX" and fields[17] == "1"):
            return None
        return cls(pid, head.partition("(")[2], int(fields[1]), int(fields[19]))

    def __str__(self) -> str:
        return f"{printable(self.name)} (process {self.pid})"

    def is_running(self) -> bool:
        now = Process.find(self.pid)
        return now is not None and now.start_ticks == self.start_ticks

    def send(self, signal: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            if self.is_running():
                os.kill(self.pid, signal)

    def age(self) -> float:
        return float(_read("/proc/uptime").split()[0]) - self.start_ticks / os.sysconf("SC_CLK_TCK")

    def arguments(self) -> list[str]:
        return self.read("cmdline").split("\0")

    def has_variable(self, name: str) -> bool:
        return f"\0{name}=" in "\0" + self.read("environ")

    def shares_our_network(self) -> bool:
        """A cluster that runs inside a pod has a network of its own."""
        return self.link("ns/net") == _link("/proc/thread-self/ns/net")

    def descriptors(self) -> dict[str, str]:
        """What each open descriptor leads to, by its number."""
        with contextlib.suppress(OSError):
            return {number: self.link(f"fd/{number}") for number in os.listdir(f"/proc/{self.pid}/fd")}
        return {}

    def read(self, name: str) -> str:
        return _read(f"/proc/{self.pid}/{name}")

    def link(self, name: str) -> str:
        return _link(f"/proc/{self.pid}/{name}")


def all_processes() -> list[Process]:
    with contextlib.suppress(OSError):
        return list(filter(None, (Process.find(int(name)) for name in os.listdir("/proc") if name.isdecimal())))
    return []


def users_of(locations: t.Collection[str]) -> list[Process]:
    """The other processes that have one of these files open, under whatever path a container gives it."""
    names, files = set(map(os.path.basename, locations)), set(map(_file_id, locations)) - {None}
    return [
        process
        for process in (all_processes() if files else [])
        if process.pid != os.getpid()
        and any(
            os.path.basename(target) in names and _file_id(f"/proc/{process.pid}/fd/{number}") in files
            for number, target in process.descriptors().items()
        )
    ]


def listeners(ports: t.Collection[int]) -> list[tuple[Process, int]]:
    """The processes that listen on one of these TCP ports, each with the port."""
    rows = [line.split() for table in ("tcp", "tcp6") for line in _read(f"/proc/net/{table}").splitlines()[1:]]
    listening = {f"socket:[{row[9]}]": int(row[1].rpartition(":")[2], 16) for row in rows if row[3] == _LISTENING}
    sockets = {socket: port for socket, port in listening.items() if port in ports}
    found = ((each, target) for each in (all_processes() if sockets else []) for target in each.descriptors().values())
    return list(dict.fromkeys((process, sockets[target]) for process, target in found if target in sockets))


def flock_holders(location: str) -> tuple[Process | None, list[Process]]:
    """The process that took the lock on this file, if it still runs, and those that have only inherited the lock."""
    taker, inheritors = None, []
    for process in all_processes():
        for number, target in process.descriptors().items():
            details = process.read(f"fdinfo/{number}") if target == location else ""
            if lock := re.search(r"(?m)^lock:.* FLOCK +\w+ +\w+ +(\d+) ", details):
                if int(lock[1]) == process.pid:
                    taker = process
                else:
                    inheritors.append(process)
    return taker, inheritors


def _file_id(location: str) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        status = os.stat(location)
        return status.st_dev, status.st_ino
    return None


def _read(path: str) -> str:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return os.fsdecode(file.read())
    return ""


def _link(path: str) -> str:
    with contextlib.suppress(OSError):
        return os.readlink(path)
    return ""
