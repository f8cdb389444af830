"""k3s's sqlite datastore: a log in which each key's last row is its state."""

from __future__ import annotations

import contextlib
import typing as t
import urllib.parse

from .._errors import InputError
from .etcd_bolt_file import Write, damaged

if t.TYPE_CHECKING:
    import sqlite3

MAGIC = b"SQLite format 3\0"
_ROWS = "SELECT id, name, deleted, value FROM kine WHERE name >= ? AND name < ? ORDER BY id"
_LAST_ROWS = "SELECT name, deleted, substr(value, 1, 512), MAX(id) FROM kine WHERE name >= ? AND name < ? GROUP BY name"


@contextlib.contextmanager
def opened(path: str, mode: str) -> t.Iterator[sqlite3.Connection]:
    """`mode` is the query of sqlite's URI, such as mode=ro."""
    try:
        import sqlite3  # Some minimal Pythons lack it.
    except ImportError:
        raise InputError("This Python has no sqlite3 module", "Install the full python3 package.") from None
    try:
        uri = f"file:{urllib.parse.quote(path, errors='surrogateescape')}?{mode}"
        with contextlib.closing(sqlite3.connect(uri, uri=True, timeout=10)) as database:
            yield database
    except (sqlite3.Error, UnicodeError, MemoryError) as error:
        raise InputError(
            f"sqlite cannot use the database: {error}", "Check that it is whole, and the free space."
        ) from None


def history(database: sqlite3.Connection, *prefixes: str) -> t.Iterator[Write]:
    """Every write to a key with one of these prefixes, and for each key the oldest first."""
    if not database.execute("SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = 'kine'").fetchone():
        raise InputError("The sqlite database is not k3s's: it has no table named kine", "Give server/db/state.db.")
    for prefix in prefixes:
        for row, name, deleted, value in database.execute(_ROWS, (prefix, prefix + "\x7f")):
            content = value if isinstance(value, bytes) else str(value or "").encode()
            yield Write(row, str(name), None if deleted else content)


def live_beginnings(database: sqlite3.Connection, prefix: str) -> t.Iterator[tuple[str, bytes]]:
    """The first bytes of each value that has not been replaced or deleted."""
    for name, deleted, value, __ in database.execute(_LAST_ROWS, (prefix, prefix + "\x7f")):
        if not deleted:
            yield str(name), value if isinstance(value, bytes) else str(value or "").encode()


def check(database: sqlite3.Connection) -> None:
    if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
        raise damaged("it fails sqlite's own check")
