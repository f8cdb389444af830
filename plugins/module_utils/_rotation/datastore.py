"""A server's datastore: which token it has, and snapshots of it."""

from __future__ import annotations

import contextlib
import os
import typing as t
import urllib.parse

from .._errors import ClusterError, NodeError
from .._tokens import bootstrap_data
from .._tokens.bootstrap_data import KEY_PREFIX, PASSWD
from .._tokens.formats import fingerprint
from .facts import Passwords, Stored
from .server import Server

if t.TYPE_CHECKING:
    import sqlite3

_LIVE_KEYS = """
    SELECT id, name, value FROM kine WHERE deleted = 0 AND id IN
    (SELECT MAX(id) FROM kine WHERE name >= '/bootstrap/' AND name < '/bootstrap0' GROUP BY name)
"""
_SNAPSHOT_TIMEOUT = 300


def fingerprints(passwd: t.Mapping[str, str | None]) -> Passwords:
    server, node = passwd.get("server"), passwd.get("node")
    return {"server": fingerprint(server) if server else None, "node": fingerprint(node) if node else None}


def read_stored(server: Server) -> Stored | None:
    """None where we cannot look: an external datastore, or an etcd that does not answer."""
    reading = _read_values(server)
    if not reading or not reading[1]:
        return None
    revision, values = reading
    keyed = {name[len(KEY_PREFIX) :]: value for name, value in values.items()}
    stored: Stored = {"fingerprints": sorted(keyed), "revision": revision, "passwd": None, "differing": [], "newer": []}
    password = server.passwords().get(stored["fingerprints"][0]) if len(keyed) == 1 else None
    files = bootstrap_data.decrypt(password, keyed[fingerprint(password)]) if password else None
    for name, file in (files or {}).items():
        if name == PASSWD:
            stored["passwd"] = fingerprints(bootstrap_data.parse_passwd(file.content))
        content = server.read(name)
        if content is not None and content != file.content:
            stored["differing"].append(name)
            if file.stops_start(content, server.modified(name)):
                stored["newer"].append(name)
    return stored


def _read_values(server: Server) -> tuple[int, dict[str, bytes]] | None:
    if server.datastore == "sqlite":
        with contextlib.suppress(NodeError), _sqlite(server) as database:
            rows = database.execute(_LIVE_KEYS).fetchall()
            return max((row[0] for row in rows), default=0), {name: bytes(value or b"") for _, name, value in rows}
    etcd = server.etcd()
    if etcd:
        for local in (False, True):
            with contextlib.suppress(ClusterError):
                return etcd.read_prefix(KEY_PREFIX, local=local)
    return None


def snapshot_directory(server: Server) -> str:
    return server.node.setting("etcd-snapshot-dir") or server.path("db/snapshots")


def take_snapshot(server: Server, name: str, password: str) -> str:
    """Save a snapshot whose file name starts with `name`, and return its directory."""
    directory = snapshot_directory(server)
    if server.datastore == "sqlite":
        _copy_sqlite(server, f"{directory}/{name}.db")
    elif not server.supervisor.save_snapshot(password, name, server.node.setting("etcd-snapshot-dir")):
        _save_by_command(server, name)
    return directory


def _save_by_command(server: Server, name: str) -> None:
    """Builds from before April 2024 have no snapshot route. Their command talks to etcd itself."""
    node = server.node
    command = [node.machine.program(node.binary), "etcd-snapshot", "save", "--name", name]
    command += ["--data-dir", node.data_dir]
    if node.setting("etcd-snapshot-dir"):
        command += ["--dir", snapshot_directory(server)]
    status = node.machine.run(command, _SNAPSHOT_TIMEOUT).status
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
        with _sqlite(server) as source, _sqlite(server, partial) as copy:
            source.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")  # One file that stands alone.
        os.replace(machine.locate(partial), machine.locate(path))
    except NodeError:
        machine.remove(partial)
        raise


@contextlib.contextmanager
def _sqlite(server: Server, writable_path: str | None = None) -> t.Iterator[sqlite3.Connection]:
    """The server's own database, read-only, or else the given file."""
    try:
        import sqlite3  # Some minimal Pythons lack it.
    except ImportError:
        raise NodeError("This server's Python has no sqlite3 module", "Install the full python3 package.") from None
    path = writable_path or server.path("db/state.db")
    uri = f"file:{urllib.parse.quote(server.node.machine.locate(path))}?mode={'rw' if writable_path else 'ro'}"
    try:
        with contextlib.closing(sqlite3.connect(uri, uri=True, timeout=10)) as database:
            yield database
    except sqlite3.Error as error:
        raise NodeError(f"{path}: {error}", "Check the file and the free space, then run again.") from None
