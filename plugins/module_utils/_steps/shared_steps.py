"""The steps that several jobs use."""

from __future__ import annotations

import dataclasses
import typing as t

from .._facts.node_tokens import NodeTokens
from .._facts.survey import KeyringFacts, LockHolder, Snapshot
from .phases import Phase
from .step import Access, Grouping, Step, Traits


@dataclasses.dataclass
class S3Upload:
    rotation: str  # See S3Facts.owed.


@dataclasses.dataclass
class SurveyHost(Step):
    """Answers with Facts, or says that k3s is not installed."""

    traits = Traits(Phase.SURVEY, "any", Access.READS, "to be surveyed")


@dataclasses.dataclass
class FetchServerTokens(Step):
    """Also the secrets among its settings, which a new server inherits."""

    traits = Traits(Phase.SURVEY, "server", Access.READS, "to answer")

    secrets: list[str]  # Fingerprints and placeholders.


@dataclasses.dataclass
class TakeClusterLock(Step):
    traits = Traits(Phase.LOCK, "server", Access.CHANGES_LOCK, "to take the lock", Grouping.QUICK_ON_ONE_HOST)

    holder: LockHolder
    seconds: float
    replaces: list[str]  # The runs whose controller has died.
    generation: int  # The keyring's, as the plan saw it.
    members: list[int]  # The ids of etcd's members, as the plan saw them.


@dataclasses.dataclass
class ReleaseClusterLock(Step):
    traits = Traits(Phase.VERIFY, "server", Access.CHANGES_LOCK, "to release the lock", Grouping.INDEPENDENT)


@dataclasses.dataclass
class RecordTokensInKeyring(Step):
    traits = Traits(Phase.LOCK, "server", Access.NEEDS_LOCK, "to write its keyring", Grouping.INDEPENDENT)

    keyring: KeyringFacts


@dataclasses.dataclass
class SaveSnapshot(Step):
    """A failed upload must not hold up the new token, so it is only recorded. ConfirmS3Upload reports it later."""

    traits = Traits(Phase.SNAPSHOT, "server", Access.NEEDS_LOCK, "to save a snapshot", Grouping.QUICK)

    token: str
    snapshot: Snapshot
    upload: t.Optional[S3Upload] = None


@dataclasses.dataclass
class ConfirmS3Upload(Step):
    traits = Traits(Phase.SNAPSHOT, "server", Access.NEEDS_LOCK, "to confirm the upload", Grouping.QUICK)


@dataclasses.dataclass
class RestartOptions:
    """One server's place in a rolling restart. Each job's step adds what must hold after the restart."""

    wait_ready: bool
    together: bool = False  # The server restarts along with others, since the quorum is lost in any case.
    leader_candidates: t.Optional[list[str]] = None  # The members to lead etcd next. None leaves that to an election.


@dataclasses.dataclass
class VerifyServerToken(Step):
    """If the server accepts the tokens, its keyring then lists them as current."""

    traits = Traits(Phase.VERIFY, "server", Access.NEEDS_LOCK, "to pass its last check", Grouping.QUICK)

    token: str
    node_token: str
    keyring: KeyringFacts


@dataclasses.dataclass
class ListNodesAndMembers(Step):
    """Answers with the Membership, at the end of a run."""

    traits = Traits(Phase.VERIFY, "server", Access.NEEDS_LOCK, "to list the Nodes", Grouping.INDEPENDENT)


@dataclasses.dataclass
class CreateBootstrapTokens(Step):
    traits = Traits(Phase.PREPARE, "server", Access.NEEDS_LOCK, "to create the bootstrap tokens", Grouping.QUICK)

    tokens: dict[str, str]  # Each token's description, by its name.
    ttl: float


@dataclasses.dataclass
class DeleteBootstrapTokens(Step):
    traits = Traits(Phase.VERIFY, "server", Access.NEEDS_LOCK, "to revoke the bootstrap tokens", Grouping.INDEPENDENT)

    tokens: list[str]


@dataclasses.dataclass
class DeleteNodePasswords(Step):
    """The next node to start under each of these names sets its password anew."""

    traits = Traits(Phase.START, "server", Access.NEEDS_LOCK, "to drop the old node passwords", Grouping.QUICK)

    nodes: list[str]


@dataclasses.dataclass
class RecordNodeTokens(Step):
    traits = Traits(Phase.LOCK, "server", Access.NEEDS_LOCK, "to record the nodes' tokens", Grouping.INDEPENDENT)

    record: NodeTokens


@dataclasses.dataclass
class RecordTokenBackup(Step):
    traits = Traits(Phase.VERIFY, "server", Access.NEEDS_LOCK, "to record the token's backup", Grouping.INDEPENDENT)

    token: str


@dataclasses.dataclass
class ReconnectAgent(Step):
    """Restarts an agent onto a cluster that was restored, or that has other CAs."""

    traits = Traits(Phase.AGENTS, "agent", Access.WRITES, "to restart and come back")

    token: t.Optional[str]  # A fingerprint, or the name of a bootstrap token. With None, the agent keeps its token.
    stale: list[str]
    ca_hash: str
    api_url: str  # The agent's own server may have no API server.
    restore: t.Optional[str] = None  # The restore's id.
    wait: bool = True  # If not, a WaitForAgent follows.
    new_keys: bool = False  # k3s would have its old keys certified again.
    new_node_password: bool = False  # A DeleteNodePasswords has come before.


@dataclasses.dataclass
class WaitForAgent(Step):
    """Waits until an agent that has been restarted has its Node."""

    traits = Traits(Phase.AGENTS, "agent", Access.READS, "to come back")

    api_url: str


@dataclasses.dataclass
class CountOldPods(Step):
    """Answers with an OldPodCount."""

    traits = Traits(Phase.SURVEY, "server", Access.READS, "to answer")

    restored: float  # When the last restore ended, or 0.


@dataclasses.dataclass
class ListOldPods(Step):
    traits = Traits(Phase.VERIFY, "server", Access.READS, "to list the pods", Grouping.QUICK)

    restored: t.Optional[float]  # As in CountOldPods. None if this run is that restore.


@dataclasses.dataclass
class RestartOldPods(Step):
    traits = Traits(Phase.PODS, "server", Access.NEEDS_LOCK, "to evict the old pods and see their replacements Ready")

    restored: t.Optional[float]


@dataclasses.dataclass
class FetchKubeconfig(Step):
    traits = Traits(Phase.VERIFY, "server", Access.READS, "to send a kubeconfig", returns_file=True)

    destination: str
