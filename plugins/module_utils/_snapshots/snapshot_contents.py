"""A snapshot as a restore needs it: what it holds, and a copy in the form that k3s takes."""

from __future__ import annotations

import contextlib
import hashlib
import os

from .._errors import InputError
from .._facts.restore_facts import SnapshotContents
from . import sqlite_kine
from .read_snapshot import read_snapshot, unpack

_BLOCK, _PAGE = 1 << 20, 512


def contents_of(path: str, scratch: str | None = None) -> SnapshotContents:
    snapshot = read_snapshot(path, scratch)
    return {
        "kind": snapshot.kind,
        "digest": digest_of(path),
        "size": snapshot.size,
        "sealed": {token: value.decode("ascii", "replace") for token, value in snapshot.live.items()},
        "nodes": sorted(snapshot.nodes),
        "versions": sorted(set(filter(None, snapshot.nodes.values()))),
    }


def digest_of(path: str) -> str:
    """A sqlite database's log is part of it."""
    digest = hashlib.sha256()
    for part in (path, f"{path}-wal"):
        with contextlib.suppress(FileNotFoundError), open(part, "rb") as file:
            while block := file.read(_BLOCK):
                digest.update(block)
    return digest.hexdigest()


def is_sqlite(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(len(sqlite_kine.MAGIC)) == sqlite_kine.MAGIC


def make_ready(path: str, digest: str, copy: str) -> None:
    """One plain file. k3s fails on a zip by its absolute path, and on a member's own file, which has no checksum."""
    if digest_of(path) != digest:
        raise InputError("The snapshot has changed since it was checked, or did not arrive whole", "Run again.")
    unpack(path, copy)
    if is_sqlite(copy):
        with sqlite_kine.opened(copy, "mode=rw") as database:
            database.execute("PRAGMA journal_mode = DELETE")
    checksum = b"" if is_sqlite(copy) or os.path.getsize(copy) % _PAGE else bytes.fromhex(digest_of(copy))
    with open(copy, "ab") as file:
        file.write(checksum)
        os.fsync(file.fileno())
