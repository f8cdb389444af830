"""A server's datastore: which token it has, and snapshots of it."""

from __future__ import annotations

import contextlib
import os
import typing as t

from .._errors import ClusterError, InputError, NodeError
from .._snapshots import bolt, kine
from .._tokens import bootstrap_data
from .._tokens.bootstrap_data import KEY_PREFIX, PASSWD
from .._tokens.formats import fingerprint
from .facts import Passwords, Stored
from .server import Server

_SNAPSHOT_TIMEOUT = 300


def fingerprints(passwd: t.Mapping[str, str | None]) -> Passwords:
    server, node = passwd.get("server"), passwd.get("node")
    return {"server": fingerprint(server) if server else None, "node": fingerprint(node) if node else None}


def read_stored(server: Server) -> Stored | None:
    """None where we cannot look, as at an external datastore. A stopped etcd member is read from its file."""
    reading = _read_values(server)
    revision, values = reading or (0, {})
    keyed = {name[len(KEY_PREFIX) :]: value for name, value in values.items() if value}
    if not keyed:
        return None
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


def _read_values(server: Server) -> tuple[int, t.Mapping[str, bytes | None]] | None:
    locate = server.node.machine.locate
    etcd = server.etcd()
    for local in (False, True):
        with contextlib.suppress(ClusterError):
            if etcd:
                return etcd.read_prefix(KEY_PREFIX, local=local)
    with contextlib.suppress(InputError, OSError):
        if server.datastore == "sqlite":
            with kine.opened(locate(server.path("db/state.db")), "mode=ro") as database:
                return kine.read_prefix(database, KEY_PREFIX)
        if server.datastore == "etcd":
            with open(locate(server.path("db/etcd/member/snap/db")), "rb") as file:
                return bolt.read_prefix(file, KEY_PREFIX)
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
    # Some of them die on the server's own settings, so they are not shown any.
    command = ["env", f"{node.distribution.env_prefix}CONFIG_FILE=/dev/null", node.machine.program(node.binary)]
    command += ["etcd-snapshot", "save", "--name", name, "--data-dir", node.data_dir]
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
        live, empty = machine.locate(server.path("db/state.db")), machine.locate(partial)
        with kine.opened(live, "mode=ro") as source, kine.opened(empty, "mode=rw") as copy:
            source.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")  # One file that stands alone.
        os.replace(machine.locate(partial), machine.locate(path))
    finally:
        machine.remove(partial)
