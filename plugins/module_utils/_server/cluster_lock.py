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
from .._facts.cluster_lock import held_error
from .._facts.survey import LockFacts, LockHolder
from .._node.files_and_commands import Machine
from .._node.find_k3s_service import Node
from .._node.processes import flock_holders
from .._printable_text import listing
from .._tokens.timestamps import parse_timestamp, timestamp


class Lock:
    def __init__(self, node: Node, clock: Clock) -> None:
        self._machine = node.machine
        self._clock = clock
        self._server_dir = node.server_dir
        self._path = f"{node.server_dir}/k3stoken/lock.json"

    def read(self) -> LockFacts | None:
        content = self._machine.read(self._path)
        if content is None:
            return None
        try:
            document = json.loads(content)
            named = document["holder"]
            holder = LockHolder(
                run=str(named["run"]), name=str(named["name"]), machine=str(named["machine"]), pid=int(named["pid"])
            )
            expired = (parse_timestamp(document["expires"]) or 0) <= self._clock.now()
        except (ValueError, KeyError, TypeError):
            raise NodeError(f"The lock {self._path} is damaged", "If no run is under way, remove it.") from None
        return {"holder": holder, "expires": document["expires"], "expired": expired}

    def acquire(self, holder: LockHolder, seconds: float) -> None:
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
    def alone(self, timeout: float) -> t.Iterator[None]:
        """Earlier releases lock the server's folder, and may have left that lock to RKE2's containers for good."""
        own_folder = os.path.dirname(self._path)
        os.makedirs(self._machine.locate(own_folder), 0o700, exist_ok=True)
        with contextlib.ExitStack() as held:
            held.enter_context(one_step_at_a_time(self._machine, own_folder, self._clock, timeout))
            held.enter_context(
                one_step_at_a_time(self._machine, self._server_dir, self._clock, timeout, ignore_inherited=True)
            )
            yield


@contextlib.contextmanager
def one_step_at_a_time(
    machine: Machine, folder: str, clock: Clock, timeout: float, *, ignore_inherited: bool = False
) -> t.Iterator[None]:
    """Keep other steps off this host, also one that a killed run left going. No program that we start gets the lock."""
    location = os.path.realpath(machine.locate(folder))
    descriptor = os.open(location, os.O_RDONLY | os.O_CLOEXEC)
    try:
        for __ in clock.poll(timeout):
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            if ignore_inherited and flock_holders(location)[0] is None:
                break
        else:
            taker, inheritors = flock_holders(location)
            holder = listing(map(str, [taker] if taker else inheritors)) or "a process that cannot be seen from here"
            raise RefusedError(
                f"For {timeout:g} s, {holder} has held the lock on {folder} that keeps two k3stoken steps apart",
                "It may be a step of an earlier run. Wait for that process to end, then run again.",
            )
        yield
    finally:
        os.close(descriptor)
