"""What a survey reports about one host: plain data that crosses from node to controller. It holds no secret."""

from __future__ import annotations

import typing as t

from .certificates import NodeCertificates

# The changes that a server can have under way.
CA_ROTATION, ENCRYPTION_CHANGE = "a CA rotation", "a change of secrets encryption"


class TokenFacts(t.TypedDict):
    kind: str
    fingerprint: str
    source: str


class Snapshot(t.TypedDict):
    node: str
    name: str


class KeyringEntry(t.TypedDict):
    """A keyring entry without its password."""

    fingerprint: str
    role: str  # server or agent
    state: str  # pending, current or retired
    created: str
    retired: t.Optional[str]
    snapshots: list[Snapshot]


class KeyringFacts(t.TypedDict):
    generation: int  # Grows with every change, so that copies can be ordered without trusting clocks.
    tokens: list[KeyringEntry]


class LockHolder(t.TypedDict):
    """A run, as its lock names it."""

    run: str
    name: str
    machine: str
    pid: int


class LockFacts(t.TypedDict):
    holder: LockHolder
    expires: str
    expired: bool


class Passwords(t.TypedDict):
    """Fingerprints of the passwords of k3s's two users. None where unknown."""

    server: t.Optional[str]
    node: t.Optional[str]


class StoredBootstrapData(t.TypedDict):
    """The datastore's bootstrap data, as one server sees it."""

    fingerprints: list[str]
    revision: int
    passwd: t.Optional[Passwords]  # None if no password on this server opens it.
    differing: list[str]
    newer: list[str]  # The files that would stop this server's next start.
    files: list[str]  # By path. A file that we do not know has the name that k3s gives it.
    encryption_keys: list[str]  # Their ids.


class Member(t.TypedDict):
    """Of etcd, as a server sees it."""

    id: int
    name: str  # Empty until it has first started.
    learner: bool
    answers: bool  # On its peer port.
    peer_urls: list[str]
    client_urls: list[str]


class NodeFacts(t.TypedDict):
    """A Node of the cluster."""

    name: str
    ready: bool
    address: t.Optional[str]
    member: t.Optional[str]
    control_plane: bool


class Membership(t.TypedDict):
    """Who is in the cluster, by its own account."""

    nodes: list[NodeFacts]
    members: list[Member]


class TokenCopy(t.TypedDict):
    """A file or an object that holds a token, and that k3s does not read it from."""

    place: str
    owner: str
    tokens: list[str]  # Fingerprints.
    returns: t.Optional[str]  # start or boot, if the next one writes it over the node's token.


class CopySearch(t.TypedDict):
    found: list[TokenCopy]
    cut_short: t.Optional[str]  # What it left out.


class S3Facts(t.TypedDict):
    """Where a server sends its snapshots."""

    place: str
    owed: t.Optional[str]  # After a failed upload: the token that the run rotated to, or "" if to none.


class CaFacts(t.TypedDict):
    """One of the cluster's five CAs, by a server's file."""

    digest: str
    born: float
    custom: bool  # Not in the form that k3s gives its own.
    key_ids: list[str]  # Of every certificate in the bundle.


class EncryptionKey(t.TypedDict):
    id: str  # The fingerprint of its secret.
    name: str


class EncryptionFacts(t.TypedDict):
    """How a server encrypts Secrets, by its own files."""

    keys: list[EncryptionKey]  # The first is the active key. Empty where Secrets are written in plain text.
    has_unused_key: bool  # Whether encryption was turned off, and left its key in the file.
    foreign: t.Optional[str]  # Why the keys are the user's to change, and not k3s's.
    digest: str
    stage: t.Optional[str]  # None if the state file belongs to another configuration.
    modified: float
    is_rewriting: bool  # Whether k3s has begun to write the Secrets again, and has not said that it finished.
    has_kubelet: bool  # k3s's routes note each stage on the server's Node, and fail without one.


class ServerFacts(t.TypedDict):
    datastore: str  # etcd, sqlite, external, or none with disable-etcd
    apiserver: bool
    outlives_service: bool  # Whether its etcd and its API server go on serving while its service restarts.
    answers: bool
    unhealthy: t.Optional[str]
    can_rotate: bool
    accepts: Passwords
    passwd: Passwords
    passwd_modified: float
    stored: t.Optional[StoredBootstrapData]
    known: dict[str, str]  # Every password that this server's files hold: fingerprint to role.
    addresses: list[str]
    member: t.Optional[str]
    members: list[Member]
    server_nodes: list[NodeFacts]
    other_nodes: list[NodeFacts]
    apiservers: list[str]
    agent_token_problems: dict[str, t.Optional[str]]  # Why it could not be `set`, or why a `remove` would fail.
    under_way: t.Optional[str]
    objects: t.Optional[CopySearch]  # Of ConfigMaps and Secrets, which one server makes for all.
    s3: t.Optional[S3Facts]
    keyring: KeyringFacts
    lock: t.Optional[LockFacts]
    url: t.Optional[str]  # Where other nodes reach it.
    has_data: bool  # Of etcd or sqlite.
    member_since: float  # 0 with no member.
    reset_at: float  # When a --cluster-reset last put a snapshot in place, or 0.
    unstarted: bool  # Since a --cluster-reset.
    cas: dict[str, CaFacts]  # By the stem of the file, as in CA_NAMES.
    encryption: t.Optional[EncryptionFacts]
    ipsec_users: list[str]  # The settings of this cluster that make use of the IPsec key.
    checkpoints: dict[str, object]  # What each job has stored on this server, by job.


class Facts(t.TypedDict):
    distribution: str
    role: str
    service: str
    server: t.Optional[str]
    data_dir: str
    token: t.Optional[TokenFacts]
    agent_token: t.Optional[TokenFacts]
    shadowed: list[TokenFacts]
    copies: CopySearch
    stale_ca_hash: bool  # Whether its token names another CA than the one that it has.
    node_name: str
    renamed: bool  # Whether a new host name would make it another Node at its next start.
    version: t.Optional[str]
    state: str
    ca_hash: t.Optional[str]
    ca_digest: t.Optional[str]  # Of the whole CA file: clusters under one custom root share their CA hash.
    client_ca: t.Optional[str]  # Which one a server has, or which signed an agent's certificate.
    unwritable: t.Optional[str]
    exposed: list[str]  # Token sources that others can read.
    shares_kubeconfig: bool  # Whether users without root may run k3s's own kubectl.
    config_file: str
    managed: t.Optional[str]  # Why the token is not ours to change.
    installer: t.Optional[dict[str, str]]
    restart_pending: bool
    stop_ends_pods: bool
    certificates: NodeCertificates
    key_ids: dict[str, str]  # A fingerprint of each key file in the table of leakable secrets, by its path there.
    control: t.Optional[ServerFacts]
