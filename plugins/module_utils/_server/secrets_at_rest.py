"""The Secrets as the datastore has them. The first bytes of each name the key that encrypts it."""

from __future__ import annotations

import typing as t

from .._errors import ClusterError
from .._printable_text import printable
from .._snapshots import sqlite_kine
from .._tokens.encryption_config import Key
from .k3s_server import Server

_PREFIX, _ENCRYPTED = "/registry/secrets/", b"k8s:enc:"


def secrets_under_other_keys(server: Server, keys: t.Sequence[Key]) -> list[str]:
    """By namespace and name. Empty also where this server cannot look into the datastore."""
    prefixes = tuple(key.prefix for key in keys)
    return [
        printable(name.removeprefix(_PREFIX))
        for name, value in _live_values(server)
        if value.startswith(_ENCRYPTED) and not value.startswith(prefixes)
    ]


def _live_values(server: Server) -> t.Iterator[tuple[str, bytes]]:
    if server.datastore == "sqlite":
        with sqlite_kine.opened(server.node.machine.locate(server.path("db/state.db")), "mode=ro") as database:
            yield from sqlite_kine.live_beginnings(database, _PREFIX)
    elif server.datastore == "etcd":
        etcd = server.etcd()
        if not etcd:
            raise ClusterError("This server's etcd member does not answer", "See that it runs, then run again.")
        yield from etcd.scan_prefix(_PREFIX)
