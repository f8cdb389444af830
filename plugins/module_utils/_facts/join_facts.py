"""What a join learns of each host, and of the cluster. A secret shows only as a placeholder."""

from __future__ import annotations

import hashlib
import typing as t

from .certificates import NodeCertificates
from .survey import LockFacts, Member, NodeFacts

DROP_IN = "50-k3stoken.yaml"
JOIN_TOKEN_PREFIX = "k3stoken-join-"

Settings = dict[str, list[str]]  # By k3s's names. A name that ends in + adds to a list.


class SetupFile(t.TypedDict):
    path: str  # A relative one is in the data directory.
    setting: t.Optional[str]  # The setting that names the file.
    content: t.Optional[str]  # A placeholder. None if the file is too large to pass on.
    mode: int
    folder_mode: int


class Setup(t.TypedDict):
    """How a server runs the cluster, without what is its own."""

    settings: Settings
    environment: dict[str, str]  # The variables that stand for no setting.
    files: list[SetupFile]


class ClusterFacts(t.TypedDict):
    version: t.Optional[str]
    url: t.Optional[str]
    nodes: list[NodeFacts]
    node_passwords: list[str]  # The names that have one.
    join_tokens: list[str]  # The names of the bootstrap tokens that an earlier run left.


class ExistingServerFacts(t.TypedDict):
    """A server that has started before, and that new nodes could join."""

    distribution: str
    datastore: str
    apiserver: bool
    trouble: t.Optional[str]
    token: str  # The fingerprint of the server token.
    agent_token: t.Optional[str]  # That of a separate agent token.
    lock: t.Optional[LockFacts]
    generation: int  # Of its keyring.
    members: list[Member]
    setup: Setup
    checkpoints: dict[str, object]
    cluster: t.Optional[ClusterFacts]  # Only from a healthy API server.


class HostFacts(t.TypedDict):
    node_name: str
    role: t.Optional[str]
    running: bool
    ca_hash: t.Optional[str]
    has_ca: bool  # On its disk, so it has reached a cluster. Without that, the hash is its token's.
    client_ca: t.Optional[str]
    has_node_password: bool
    binaries: dict[str, str]  # By distribution.
    architecture: str
    member: t.Optional[str]  # The etcd member whose data it has.
    unfinished: bool  # Whether a join of this server was cut short after its start.
    own_settings: list[str]  # What its own files set already: settings and variables.
    certificates: t.Optional[NodeCertificates]  # None before k3s is installed.
    server_facts: t.Optional[ExistingServerFacts]


class HostRequest(t.TypedDict):
    """What the inventory wants of one host."""

    role: str
    config: Settings
    server_url: t.Optional[str]
    binary: t.Optional[str]  # A file on the controller.
    checksum: t.Optional[str]
    script_url: t.Optional[str]
    wait_ready: bool
    # None leaves these to the run.
    install: t.Optional[str]
    agent_credential: t.Optional[str]
    replace: t.Optional[bool]


class PasswordHashes(t.TypedDict):
    by_node: dict[str, str]


def join_token_name(node_name: str) -> str:
    return JOIN_TOKEN_PREFIX + hashlib.sha256(node_name.encode()).hexdigest()[:16]
