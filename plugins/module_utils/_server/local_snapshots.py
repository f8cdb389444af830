"""The snapshots on a server's disk, and the token that each needs."""

from __future__ import annotations

import typing as t

from .._errors import InputError
from .._snapshots.read_snapshot import read_snapshot
from .k3s_server import Server

_NOT_SNAPSHOTS = ("-wal", "-shm", ".part", ".partial")


class OnDisk(t.NamedTuple):
    path: str
    fingerprints: list[str]
    problem: str | None


def snapshot_paths(server: Server) -> t.Iterator[str]:
    machine = server.node.machine
    for folder in dict.fromkeys([server.path("db/snapshots"), server.snapshot_directory]):
        for name in machine.listdir(folder):
            path = f"{folder}/{name}"
            if not name.startswith(".") and not name.endswith(_NOT_SNAPSHOTS) and not machine.is_folder(path):
                yield path


def snapshots_on_disk(server: Server) -> t.Iterator[OnDisk]:
    for path in snapshot_paths(server):
        try:
            yield OnDisk(path, sorted(read_snapshot(server.node.machine.locate(path)).live), None)
        except InputError as error:
            yield OnDisk(path, [], error.cause)
