"""Which token a server's datastore has, and how its files differ from those on disk."""

from __future__ import annotations

import contextlib
import typing as t

from .._errors import ClusterError, InputError
from .._facts.survey import Passwords, StoredBootstrapData
from .._printable_text import printable
from .._snapshots import etcd_bolt_file, sqlite_kine
from .._tokens import bootstrap_data
from .._tokens.bootstrap_data import ENCRYPTION_CONFIG, KEY_PREFIX, PASSWD, STORED_FILES
from .._tokens.token_formats import fingerprint
from .encryption_files import keys_in
from .k3s_server import Server


def fingerprints(passwd: t.Mapping[str, str | None]) -> Passwords:
    server, node = passwd.get("server"), passwd.get("node")
    return {"server": fingerprint(server) if server else None, "node": fingerprint(node) if node else None}


def read_stored(server: Server) -> StoredBootstrapData | None:
    """None where we cannot look, as at an external datastore. A stopped etcd member is read from its file."""
    reading = _read_values(server)
    revision, values = reading or (0, {})
    keyed = {name[len(KEY_PREFIX) :]: value for name, value in values.items() if value}
    if not keyed:
        return None
    stored: StoredBootstrapData = {
        "fingerprints": sorted(keyed),
        "revision": revision,
        "passwd": None,
        "differing": [],
        "newer": [],
        "files": [],
        "encryption_keys": [],
    }
    password = server.passwords().get(stored["fingerprints"][0]) if len(keyed) == 1 else None
    files = bootstrap_data.decrypt(password, keyed[fingerprint(password)]) if password else None
    stored["files"] = sorted(map(printable, files or ()))
    for name, file in (files or {}).items():
        if name == ENCRYPTION_CONFIG:
            stored["encryption_keys"] = [key.id for key in keys_in(file.content)]
        if name == PASSWD:
            stored["passwd"] = fingerprints(bootstrap_data.parse_passwd(file.content))
        content = server.read(name) if name in STORED_FILES else None
        if content is not None and content != file.content:
            stored["differing"].append(name)
            if file.stops_start(content, server.modified(name)):
                stored["newer"].append(name)
    return stored


def own_copy(server: Server, password: str) -> dict[str, bootstrap_data.StoredFile]:
    """The files that this server would start with if it could reach no other."""
    value = (_read_values(server, (True,)) or (0, {}))[1].get(KEY_PREFIX + fingerprint(password))
    return (bootstrap_data.decrypt(password, value) if value else None) or {}


def _read_values(
    server: Server, locally: t.Sequence[bool] = (False, True)
) -> tuple[int, t.Mapping[str, bytes | None]] | None:
    locate = server.node.machine.locate
    etcd = server.etcd()
    for local in locally:
        with contextlib.suppress(ClusterError):
            if etcd:
                return etcd.read_prefix(KEY_PREFIX, local=local)
    with contextlib.suppress(InputError, OSError):
        if server.datastore == "sqlite":
            with sqlite_kine.opened(locate(server.path("db/state.db")), "mode=ro") as database:
                return etcd_bolt_file.last_values(sqlite_kine.history(database, KEY_PREFIX))
        if server.datastore == "etcd":
            with open(locate(server.path("db/etcd/member/snap/db")), "rb") as file:
                return etcd_bolt_file.last_values(etcd_bolt_file.history(file, KEY_PREFIX))
    return None
