"""Every step that a plan may ask of a node. None holds a secret: each names the ones that are sent along."""

from __future__ import annotations

import dataclasses
import typing as t

from .._errors import InputError
from .join_facts import Settings, SetupFile
from .survey import KeyringFacts, LockHolder, Restore, Revocation, Snapshot
from .typed_data import parse


@dataclasses.dataclass
class Step:
    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def as_data(self) -> dict[str, object]:
        return {"step": self.name, **dataclasses.asdict(self)}


def parse_step(data: t.Mapping[str, object]) -> Step:
    for kind in Step.__subclasses__():
        if kind.__name__.lower() == data.get("step"):
            return parse(kind, data)
    raise InputError("There is no such step", "Let the collection's roles choose the steps.")


# These only look.


@dataclasses.dataclass
class SurveyHost(Step):
    """Answers with Facts, or with nothing where k3s is not installed."""


@dataclasses.dataclass
class SurveyForJoin(Step):
    """Answers with HostFacts."""

    node_name: t.Optional[str] = None


@dataclasses.dataclass
class ReadSecrets(Step):
    secrets: list[str]  # Fingerprints and placeholders.


@dataclasses.dataclass
class ReadNodePasswordHashes(Step):
    """Answers with PasswordHashes."""

    nodes: list[str]


@dataclasses.dataclass
class CompareNodePassword(Step):
    """Answers whether this host's node password has this hash."""

    password_hash: str


@dataclasses.dataclass
class FetchBinary(Step):
    """Hands this binary to the controller, and answers with its checksum."""

    path: str


@dataclasses.dataclass
class SurveyForRestore(Step):
    """Answers as Survey does, also for a host that has never started, and with a Site under `site`."""

    role: t.Optional[str]  # Of a host that has no service.
    config: Settings
    snapshot: t.Optional[str]


@dataclasses.dataclass
class InspectSnapshot(Step):
    """Answers with the Contents of a snapshot, and discloses too."""

    place: str
    role: t.Optional[str]
    config: Settings


@dataclasses.dataclass
class ReadAllTokens(Step):
    """As Reveal, of every password, and also on a host that has no service yet."""

    role: t.Optional[str]
    config: Settings


@dataclasses.dataclass
class CountOldPods(Step):
    """Answers with an OldPodCount."""

    restored: float  # When the last restore ended, or 0.


LOOKING = (
    SurveyHost,
    SurveyForRestore,
    InspectSnapshot,
    ReadAllTokens,
    SurveyForJoin,
    ReadSecrets,
    ReadNodePasswordHashes,
    CompareNodePassword,
    CountOldPods,
)


# These are for every job that changes something.


@dataclasses.dataclass
class TakeClusterLock(Step):
    holder: LockHolder
    seconds: float
    replaces: list[str]  # Dead runs.
    generation: int  # Of the keyring, and the ids of etcd's members, as the plan saw them.
    members: list[int]


@dataclasses.dataclass
class ReleaseClusterLock(Step):
    pass


@dataclasses.dataclass
class ListNodesAndMembers(Step):
    """Answers with the Roll, at the end of a run."""


@dataclasses.dataclass
class ListOldPods(Step):
    restored: t.Optional[float]  # As in CountOldPods. None if this run is that restore.


@dataclasses.dataclass
class RestartOldPods(Step):
    restored: t.Optional[float]


@dataclasses.dataclass
class S3Upload:
    """A failed one must not hold up the token. So it is only noted, and a last Save, which takes nothing, confirms."""

    rotation: str  # See Offsite.owed.
    confirm: bool = False


@dataclasses.dataclass
class SaveSnapshot(Step):
    """Takes a snapshot of the datastore."""

    token: str
    snapshot: Snapshot
    upload: t.Optional[S3Upload] = None  # To the cluster's bucket too.


# These move a cluster to a token.


@dataclasses.dataclass
class RecordTokensInKeyring(Step):
    keyring: KeyringFacts


@dataclasses.dataclass
class RotateDatastoreToken(Step):
    token: str
    previous: t.Optional[str] = None
    # The date of the cluster's newest passwd file. One that is newer than the saved copy stops its server's start.
    not_before: float = 0.0


@dataclasses.dataclass
class RewriteServerToken(Step):
    token: str
    agent_token: t.Optional[str]
    stale: list[str]


@dataclasses.dataclass
class RestartWithNewToken(Step):
    token: str
    node_token: str
    down: bool
    wait_ready: bool
    leader_candidates: t.Optional[list[str]]  # The best heirs to etcd's leadership. With None, it is not handed over.


@dataclasses.dataclass
class UpdateAgentToken(Step):
    token: str
    stale: list[str]
    restart: bool


@dataclasses.dataclass
class VerifyServerToken(Step):
    token: str
    node_token: str
    keyring: KeyringFacts


# These join nodes.


@dataclasses.dataclass
class BinarySource:
    """Where a missing binary comes from: a copy, or else the script."""

    version: t.Optional[str] = None
    copy: t.Optional[str] = None  # In a plan, a file on the controller. For the node, one on the node.
    checksum: t.Optional[str] = None
    script_url: t.Optional[str] = None


@dataclasses.dataclass
class JoinNode(Step):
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
    snapshot: bool = True  # Whether it is for this step to take the one before a second member.
    revocation: t.Optional[Revocation] = None  # The cluster's last, for a server to note.


@dataclasses.dataclass
class ResumeServerJoin(Step):
    """Finishes or undoes a server's join that was cut short."""

    wait_ready: bool


@dataclasses.dataclass
class DeleteNode(Step):
    """Makes room for a reinstalled host."""

    node: str
    member: t.Optional[int]
    same_host: bool  # Its Node may then still look Ready.


@dataclasses.dataclass
class CreateBootstrapTokens(Step):
    tokens: dict[str, str]  # Each one's description, by name.
    ttl: float


@dataclasses.dataclass
class DeleteBootstrapTokens(Step):
    tokens: list[str]


# These restore a cluster.


@dataclasses.dataclass
class InstallService(Step):
    """Gives a host that has never started a service and its folders. It starts nothing."""

    role: str
    config: Settings


@dataclasses.dataclass
class UnpackSnapshot(Step):
    """Puts the snapshot, unpacked, beside the datastore that it will replace."""

    place: str
    source: BinarySource  # With the snapshot's digest, and the file if it comes from the controller.


@dataclasses.dataclass
class StopServer(Step):
    """Stops its service, and ends its control plane."""

    journal: Restore


@dataclasses.dataclass
class MoveDatastoreAside(Step):
    pass


@dataclasses.dataclass
class ResetFromSnapshot(Step):
    """Puts the staged snapshot in place. With an external datastore there is none."""


@dataclasses.dataclass
class StartFirstServer(Step):
    """Starts the seed on the token that its data needs, and takes it to the journal's."""

    journal: Restore
    candidates: list[str]
    stale: list[str]
    wait_ready: bool


@dataclasses.dataclass
class DeleteNodePasswords(Step):
    """Drops these Nodes' passwords, since the restored ones may be those of earlier machines."""

    nodes: list[str]


@dataclasses.dataclass
class RejoinServer(Step):
    stale: list[str]


@dataclasses.dataclass
class ReconnectAgent(Step):
    """Restarts an agent onto a cluster that was restored, or that has other CAs."""

    token: t.Optional[str]  # A fingerprint, or the name of a bootstrap token. With None it keeps its own.
    stale: list[str]
    ca_hash: str
    api_url: str  # Of a server that has an API server, which the agent's own may lack.
    restore: t.Optional[str] = None  # The id of its journal.
    wait: bool = True  # If not, an AwaitAgent follows.


@dataclasses.dataclass
class WaitForAgent(Step):
    """Waits until an agent that has been restarted has its Node."""

    api_url: str


@dataclasses.dataclass
class MarkRestoreDone(Step):
    pass


RESTORING = (
    UnpackSnapshot,
    StopServer,
    MoveDatastoreAside,
    ResetFromSnapshot,
    StartFirstServer,
    DeleteNodePasswords,
    RejoinServer,
    MarkRestoreDone,
)


# These revoke credentials. From Begin on, a server has the Revocation in its own note.


@dataclasses.dataclass
class RecordRevocation(Step):
    """Notes the revocation, and keeps one of each credential that it will end."""

    revocation: Revocation


@dataclasses.dataclass
class DeleteTokensAndNodes(Step):
    """Deletes every bootstrap token, and the revoked Nodes with their passwords and etcd members."""


@dataclasses.dataclass
class ReplaceCAs(Step):
    """Saves new CAs to the datastore."""

    revocation: Revocation


@dataclasses.dataclass
class PrepareForNewCAs(Step):
    """Readies a server for a start with the new CAs."""

    revocation: Revocation


@dataclasses.dataclass
class WaitForNewCAs(Step):
    """Restarts a server that needs it, and does not wait: it may not come up without the others."""

    wait_ready: bool


@dataclasses.dataclass
class RestartWithNewCAs(Step):
    """Sees a server serve with the new CAs."""

    woken: bool  # If not, it is restarted first.
    wait_ready: bool
    leader_candidates: t.Optional[list[str]] = None  # As in Restart.


@dataclasses.dataclass
class VerifyOldCredentialsRefused(Step):
    """Presents each kept credential, and fails unless it is refused."""


@dataclasses.dataclass
class FetchKubeconfig(Step):
    """Hands an admin kubeconfig to the controller."""

    destination: str


@dataclasses.dataclass
class MarkRevocationDone(Step):
    pass


REVOKING = (
    RecordRevocation,
    DeleteTokensAndNodes,
    ReplaceCAs,
    PrepareForNewCAs,
    WaitForNewCAs,
    RestartWithNewCAs,
    VerifyOldCredentialsRefused,
    FetchKubeconfig,
    MarkRevocationDone,
)
NEW_CA_FILES = "authorities"  # The name of the secret that Replace needs: each file's text, by its path, in JSON.
