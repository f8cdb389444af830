"""Take a snapshot of a server's datastore."""

from __future__ import annotations

import functools
import os

from .._clock import Clock
from .._errors import NodeError
from .._node.processes import users_of
from .._printable_text import listing
from .._snapshots import sqlite_kine
from .k3s_server import Server

SNAPSHOT_TIMEOUT = 300
_LOCK_TIMEOUT = 60.0
_SQLITE_BUSY, _SQLITE_LOCKED = 5, 6


def take_snapshot(server: Server, name: str, password: str) -> None:
    """Save a snapshot whose file name starts with `name`."""
    directory = server.snapshot_directory
    if server.datastore == "sqlite":
        _copy_sqlite(server, f"{directory}/{name}.db")
    elif not server.supervisor.save_snapshot(password, name, server.node.setting("etcd-snapshot-dir")):
        _save_by_command(server, name)


def save_command(server: Server, name: str) -> list[str]:
    """Builds from before April 2024 have no snapshot route. Their command talks to etcd itself."""
    node = server.node
    # Some of them die on the server's own settings, so they are not shown any.
    command = ["env", f"{node.distribution.env_prefix}CONFIG_FILE=/dev/null", node.machine.program(node.binary)]
    command += ["etcd-snapshot", "save", "--name", name, "--data-dir", node.data_dir]
    if node.setting("etcd-snapshot-dir"):
        command += ["--dir", server.snapshot_directory]
    return command


def _save_by_command(server: Server, name: str) -> None:
    node = server.node
    status = node.machine.run(save_command(server, name), SNAPSHOT_TIMEOUT).status
    if status:
        raise NodeError(
            f"`{node.distribution.name} etcd-snapshot save` ended with status {status}",
            "Run it on that server to see why, then run again.",
        )


def _copy_sqlite(server: Server, path: str) -> None:
    machine = server.node.machine
    partial = f"{path}.partial"
    machine.write(partial, b"")  # Private before it holds anything.
    try:
        live, empty = machine.locate(server.path("db/state.db")), machine.locate(partial)
        with sqlite_kine.opened(live, "mode=ro") as source, sqlite_kine.opened(empty, "mode=rw") as copy:
            source.backup(
                copy, progress=functools.partial(_give_up_if_locked, live, server.clock, server.clock.monotonic())
            )
            copy.execute("PRAGMA journal_mode = DELETE")  # One file that stands alone.
        os.replace(machine.locate(partial), machine.locate(path))
    finally:
        machine.remove(partial)


def _give_up_if_locked(database: str, clock: Clock, began: float, status: int, *__: int) -> None:
    """Python would try the copy again for ever."""
    if status in (_SQLITE_BUSY, _SQLITE_LOCKED) and clock.monotonic() - began > _LOCK_TIMEOUT:
        users = listing(map(str, users_of([database]))) or "no process that can be seen from here"
        raise NodeError(
            f"The sqlite datastore has been locked for {_LOCK_TIMEOUT:g} s, and is open in {users}",
            "Wait for the process that has locked it, or stop that process. Then run again.",
        )
