"""What a survey reports about one host: plain data that crosses from node to controller. It holds no secret."""

from __future__ import annotations

import typing as t


class TokenFacts(t.TypedDict):
    kind: str
    fingerprint: str
    source: str


class Snapshot(t.TypedDict):
    node: str
    name: str


class Entry(t.TypedDict):
    """A keyring entry without its password."""

    fingerprint: str
    role: str  # server or agent
    state: str  # pending, current or retired
    created: str
    retired: str | None
    snapshots: list[Snapshot]


class KeyringFacts(t.TypedDict):
    generation: int  # Grows with every change, so that copies can be ordered without trusting clocks.
    tokens: list[Entry]


class Holder(t.TypedDict):
    """A run, as its lock names it."""

    run: str
    name: str
    machine: str
    pid: int


class LockFacts(t.TypedDict):
    holder: Holder
    expires: str
    expired: bool


class Passwords(t.TypedDict):
    """Fingerprints of the passwords of k3s's two users. None where unknown."""

    server: str | None
    node: str | None


class Stored(t.TypedDict):
    """The datastore's bootstrap data, as one server sees it."""

    fingerprints: list[str]
    revision: int
    passwd: Passwords | None  # None if no password on this server opens it.
    differing: list[str]
    newer: list[str]  # The files that would stop this server's next start.


class ServerFacts(t.TypedDict):
    datastore: str  # etcd, sqlite, external, or none with disable-etcd
    apiserver: bool
    answers: bool
    unhealthy: str | None
    can_rotate: bool
    accepts: Passwords
    passwd: Passwords
    passwd_modified: float
    stored: Stored | None
    known: dict[str, str]  # Every password that this server's files hold: fingerprint to role.
    addresses: list[str]
    member: str | None
    members: list[str]
    server_nodes: list[str]
    apiservers: list[str]
    agent_token_problems: dict[str, str | None]  # Why it could not be `set`, or why a `remove` would fail.
    under_way: str | None
    keyring: KeyringFacts
    lock: LockFacts | None


class Facts(t.TypedDict):
    distribution: str
    role: str
    service: str
    server: str | None
    data_dir: str
    token: TokenFacts | None
    agent_token: TokenFacts | None
    shadowed: list[TokenFacts]
    node_name: str
    version: str | None
    state: str
    ca_hash: str | None
    ca_digest: str | None  # Of the whole CA file: clusters under one custom root share their CA hash.
    unwritable: str | None
    exposed: list[str]  # Token sources that others can read.
    managed: str | None  # Why the token is not ours to change.
    installer: dict[str, str] | None
    restart_pending: bool
    control: ServerFacts | None
