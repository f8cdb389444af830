"""The cluster lock: a file on every server, so that it also works while the API is down.

Runs take it on the same server first, so of two that start together only one gets it.
"""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import typing as t

from .._clock import Clock
from .._errors import NodeError, RefusedError
from .._facts.lock import held_error
from .._facts.survey import Holder, LockFacts
from .._node.discovery import Node
from .._node.machine import Machine
from .._tokens.timestamps import parse_timestamp, timestamp


class Lock:
    def __init__(self, node: Node, clock: Clock) -> None:
        self._machine = node.machine
        self._clock = clock
        self._server_dir = node.server_dir
        self._path = f"{node.server_dir}/k3stoken/lock.json"
        self.descriptors: list[int] = []  # A process that inherits them keeps other steps off, even if it outlives us.

    def read(self) -> LockFacts | None:
        content = self._machine.read(self._path)
        if content is None:
            return None
        try:
            document = json.loads(content)
            named = document["holder"]
            holder = Holder(
                run=str(named["run"]), name=str(named["name"]), machine=str(named["machine"]), pid=int(named["pid"])
            )
            expired = (parse_timestamp(document["expires"]) or 0) <= self._clock.now()
        except (ValueError, KeyError, TypeError):
            raise NodeError(f"The lock {self._path} is damaged", "If no run is under way, remove it.") from None
        return {"holder": holder, "expires": document["expires"], "expired": expired}

    def acquire(self, holder: Holder, seconds: float) -> None:
        document = {"holder": holder, "expires": timestamp(self._clock.now() + seconds)}
        self._machine.write(self._path, json.dumps(document).encode())

    def check_free(self, ignored_runs: t.Collection[str]) -> None:
        lock = self.read()
        if lock and not lock["expired"] and lock["holder"]["run"] not in ignored_runs:
            raise held_error(lock, "this server")

    def is_held_by(self, run: str) -> bool:
        lock = self.read()
        return lock is not None and lock["holder"]["run"] == run

    def release(self) -> None:
        self._machine.remove(self._path)

    @contextlib.contextmanager
    def alone(self, patience: float) -> t.Iterator[None]:
        with one_step_at_a_time(self._machine, self._server_dir, self._clock, patience) as descriptor:
            self.descriptors = [descriptor]
            yield


@contextlib.contextmanager
def one_step_at_a_time(machine: Machine, folder: str, clock: Clock, patience: float) -> t.Iterator[int]:
    """Keep other steps off this host, also one that a killed run left going."""
    descriptor = os.open(machine.locate(folder), os.O_RDONLY)
    try:
        for __ in clock.poll(patience):
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
        else:
            raise RefusedError("Another k3stoken step is still running on this host", "Wait for it to end.")
        yield descriptor
    finally:
        os.close(descriptor)
