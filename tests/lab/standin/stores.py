"""The datastores: etcd through its JSON gateway, and sqlite and Postgres in kine's layout."""

import base64
import collections
import contextlib
import json
import sqlite3
import threading
import time
import urllib.parse

from . import client


class Unavailable(Exception):
    pass


def encoded(data):
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()


def range_end(prefix):
    return prefix[:-1] + chr(ord(prefix[-1]) + 1)


class EtcdStore:
    def __init__(self, urls, context=None):
        self.urls = collections.deque(urls)
        self._context = context
        self._idle = []

    def call(self, path, body, patience=15):
        """Retries through an election, as etcd's own client does."""
        deadline = time.monotonic() + patience
        while True:
            try:
                return self.call_once(path, body, patience)
            except Unavailable:
                if time.monotonic() > deadline:
                    raise
            time.sleep(0.05)

    def call_once(self, path, body, timeout=15):
        try:
            connection = self._idle.pop()
            connection.sock.settimeout(timeout)
        except (IndexError, AttributeError):  # There is none, or etcd has closed it.
            connection = client.connect(self.urls[0], self._context, timeout)
        try:
            status, reply = client.exchange(connection, "POST", path, body)
            if status == 200:
                self._idle.append(connection)
                return json.loads(reply)
            reply = reply.decode(errors="replace")
        except client.NETWORK_ERRORS as error:
            reply = error
        connection.close()
        self.urls.rotate()
        raise Unavailable(reply)

    def has_leader(self):
        try:
            return bool(self.call_once("/v3/maintenance/status", {}, timeout=2).get("leader"))
        except Unavailable:
            return False

    def list(self, prefix, start=None, limit=0, end=None):
        """[(key, value, revision)]"""
        body = {"key": encoded(start or prefix), "range_end": encoded(end or range_end(prefix)), "limit": limit}
        return [
            (base64.b64decode(pair["key"]).decode(), base64.b64decode(pair.get("value", "")), int(pair["mod_revision"]))
            for pair in self.call("/v3/kv/range", body).get("kvs", [])
        ]

    def put(self, key, value, revision=None):
        """The new revision, or None if the key is not at `revision`. 0 stands for absent."""
        compare = [] if revision is None else [{"key": encoded(key), "target": "MOD", "mod_revision": revision}]
        success = [{"request_put": {"key": encoded(key), "value": encoded(value)}}]
        reply = self.call("/v3/kv/txn", {"compare": compare, "success": success})
        return int(reply["header"]["revision"]) if reply.get("succeeded") else None

    def delete(self, key):
        self.call("/v3/kv/deleterange", {"key": encoded(key)})


class SqliteStore:
    def __init__(self, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        self._lock = threading.RLock()
        self._database = sqlite3.connect(path, check_same_thread=False, isolation_level=None, timeout=30)
        self._database.executescript("""
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = NORMAL;
            CREATE TABLE IF NOT EXISTS kine (id INTEGER PRIMARY KEY AUTOINCREMENT, name INTEGER, created INTEGER,
                deleted INTEGER, create_revision INTEGER, prev_revision INTEGER, lease INTEGER,
                value BLOB, old_value BLOB);
            CREATE INDEX IF NOT EXISTS kine_name_id_index ON kine (name, id);
        """)

    def list(self, prefix, start=None, limit=0, end=None):
        query = """SELECT name, value, id FROM (SELECT name, value, deleted, MAX(id) AS id FROM kine
                   WHERE name >= ? AND name < ? GROUP BY name) WHERE deleted = 0 LIMIT ?"""
        with self._lock:
            return self._database.execute(query, (start or prefix, end or range_end(prefix), limit or -1)).fetchall()

    def put(self, key, value, revision=None, deleted=0):
        with self._lock:
            old, previous = get(self, key) or (None, 0)
            if revision not in (None, previous):
                return None
            row = (key, int(not previous), deleted, previous, value, old)
            return self._database.execute("INSERT INTO kine VALUES (NULL, ?, ?, ?, 0, ?, 0, ?, ?)", row).lastrowid

    def delete(self, key):
        with self._lock, contextlib.suppress(TypeError):
            self.put(key, get(self, key)[0], deleted=1)


class PostgresStore:
    def __init__(self, url):
        self._url = urllib.parse.urlsplit(url)
        self._lock = threading.Lock()
        self._database = None
        with self._transaction() as run:
            run("""CREATE TABLE IF NOT EXISTS kine (id BIGSERIAL PRIMARY KEY, name TEXT COLLATE "C", created INTEGER,
                deleted INTEGER, create_revision BIGINT, prev_revision BIGINT, lease INTEGER,
                value BYTEA, old_value BYTEA)""")

    @contextlib.contextmanager
    def _transaction(self):
        """One at a time across all servers, so that a comparison still holds at the write."""
        import pg8000.native

        url = self._url
        with self._lock:
            try:
                self._database = self._database or pg8000.native.Connection(
                    url.username, url.hostname, url.path[1:], url.port or 5432, url.password, timeout=15
                )
                self._database.run("BEGIN; SELECT pg_advisory_xact_lock(0)")
                yield self._database.run
                self._database.run("COMMIT")
            except (pg8000.native.Error, OSError) as error:
                self._database = None
                raise Unavailable(error) from None

    def list(self, prefix, start=None, limit=0, end=None):
        query = """SELECT name, value, id FROM (SELECT DISTINCT ON (name) name, value, deleted, id FROM kine
                   WHERE name >= :start AND name < :end ORDER BY name, id DESC) AS newest
                   WHERE deleted = 0 ORDER BY name LIMIT :limit"""
        with self._transaction() as run:
            return run(query, start=start or prefix, end=end or range_end(prefix), limit=limit or None)

    def put(self, key, value, revision=None, deleted=0):
        with self._transaction() as run:
            newest = run("SELECT value, id, deleted FROM kine WHERE name = :key ORDER BY id DESC LIMIT 1", key=key)
            old, previous = newest[0][:2] if newest and not newest[0][2] else (None, 0)
            if revision not in (None, previous):
                return None
            insert = "INSERT INTO kine VALUES (DEFAULT, :key, :new, :deleted, 0, :previous, 0, :value, :old)"
            row = {"key": key, "new": int(not previous), "deleted": deleted, "previous": previous}
            return run(f"{insert} RETURNING id", **row, value=value, old=old)[0][0]

    def delete(self, key):
        if found := get(self, key):
            self.put(key, found[0], deleted=1)


def external_store(endpoint):
    return PostgresStore(endpoint) if endpoint.startswith("postgres") else EtcdStore([endpoint])


def get(store, key):
    """(value, revision), or None."""
    return next((row[1:] for row in store.list(key, end=key + " ")), None)
