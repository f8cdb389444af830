"""The steps that join nodes."""

from __future__ import annotations

import dataclasses
import typing as t

from .._facts.join_facts import Settings, SetupFile
from .._facts.revocation_state import Revocation
from .phases import Phase
from .step import Access, Grouping, Step, Traits


@dataclasses.dataclass
class SurveyForJoin(Step):
    """Answers with HostFacts."""

    traits = Traits(Phase.SURVEY, "any", Access.READS, "to be surveyed")

    node_name: t.Optional[str] = None


@dataclasses.dataclass
class ReadNodePasswordHashes(Step):
    """Answers with PasswordHashes."""

    traits = Traits(Phase.SURVEY, "server", Access.READS, "to answer")

    nodes: list[str]


@dataclasses.dataclass
class CompareNodePassword(Step):
    """Answers whether this host's node password has this hash."""

    traits = Traits(Phase.SURVEY, "any", Access.READS, "to answer")

    password_hash: str


@dataclasses.dataclass
class FetchBinary(Step):
    """Sends this binary to the controller, and answers with its checksum."""

    traits = Traits(Phase.SURVEY, "any", Access.WRITES, "to answer", returns_file=True)

    path: str


@dataclasses.dataclass
class BinarySource:
    """Where a missing binary comes from: a copy, or else the install script."""

    version: t.Optional[str] = None
    copy: t.Optional[str] = None  # In a plan, a file on the controller. For the module k3s_join, a file on the node.
    checksum: t.Optional[str] = None
    script_url: t.Optional[str] = None


@dataclasses.dataclass
class JoinNode(Step):
    traits = Traits(Phase.JOIN, "any", Access.WRITES, "to start, join and be Ready", timeouts=2)

    role: str
    distribution: str
    url: str
    ca_hash: str
    token: str  # A fingerprint, or the name of a bootstrap token.
    config: Settings
    source: BinarySource
    agent_token: t.Optional[str] = None
    environment: dict[str, str] = dataclasses.field(default_factory=dict)
    files: list[SetupFile] = dataclasses.field(default_factory=list)
    wait_ready: bool = True
    snapshot: bool = True  # Whether this step must take the snapshot that precedes a second etcd member.
    revocation: t.Optional[Revocation] = None  # The cluster's last revocation, for a new server to record.

    @property
    def file_to_send(self) -> str | None:
        return self.source.copy


@dataclasses.dataclass
class ResumeServerJoin(Step):
    """Finishes or undoes a server's join that was cut short."""

    traits = Traits(Phase.JOIN, "any", Access.WRITES, "to finish or undo its join", timeouts=2)

    wait_ready: bool


@dataclasses.dataclass
class DeleteNode(Step):
    """Makes room for a reinstalled host."""

    traits = Traits(Phase.PREPARE, "server", Access.NEEDS_LOCK, "to delete the old Node", Grouping.QUICK)

    node: str
    member: t.Optional[int]
    same_host: bool  # Its Node may then still look Ready.
