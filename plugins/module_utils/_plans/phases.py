"""What a step is to a person who watches: the phase that it belongs to, and what it waits for."""

from __future__ import annotations

from .._steps.join import DeleteNode, JoinNode, ResumeServerJoin
from .._steps.restore import (
    DeleteNodePasswords,
    InstallService,
    MarkRestoreDone,
    MoveDatastoreAside,
    RejoinServer,
    ResetFromSnapshot,
    StartFirstServer,
    StopServer,
    UnpackSnapshot,
)
from .._steps.revoke import (
    DeleteTokensAndNodes,
    FetchKubeconfig,
    MarkRevocationDone,
    PrepareForNewCAs,
    RecordRevocation,
    ReplaceCAs,
    RestartWithNewCAs,
    VerifyOldCredentialsRefused,
    WaitForNewCAs,
)
from .._steps.rotate import RestartWithNewToken, RewriteServerToken, RotateDatastoreToken, UpdateAgentToken
from .._steps.shared import (
    CreateBootstrapTokens,
    DeleteBootstrapTokens,
    ListNodesAndMembers,
    ListOldPods,
    ReconnectAgent,
    RecordTokensInKeyring,
    ReleaseClusterLock,
    RestartOldPods,
    SaveSnapshot,
    TakeClusterLock,
    VerifyServerToken,
    WaitForAgent,
)
from .._steps.step import Step

LAST_PHASE, PODS_PHASE = "Verify", "Pods"
_PHASES: dict[type[Step], tuple[str, str]] = {
    TakeClusterLock: ("Lock", "to take the lock"),
    RecordTokensInKeyring: ("Lock", "to write its keyring"),
    SaveSnapshot: ("Snapshot", "to save a snapshot"),
    RotateDatastoreToken: ("Rotate", "to move the datastore to the token"),
    RewriteServerToken: ("Rewrite", "to rewrite its token"),
    RestartWithNewToken: ("Restart", "to restart, accept the token and stay healthy"),
    UpdateAgentToken: ("Agents", "to take the token and come back"),
    DeleteNode: ("Prepare", "to delete the old Node"),
    CreateBootstrapTokens: ("Prepare", "to create the bootstrap tokens"),
    JoinNode: ("Join", "to start, join and be Ready"),
    ResumeServerJoin: ("Join", "to finish or undo its join"),
    InstallService: ("Prepare", "to get its service"),
    UnpackSnapshot: ("Prepare", "to fetch and unpack the snapshot"),
    StopServer: ("Stop", "to stop its service and its control plane"),
    MoveDatastoreAside: ("Stop", "to set its data aside"),
    ResetFromSnapshot: ("Reset", "to take in the snapshot"),
    StartFirstServer: ("Start", "to start on the restored data and reach its token"),
    DeleteNodePasswords: ("Start", "to drop the old node passwords"),
    RejoinServer: ("Join", "to join the restored cluster"),
    ReconnectAgent: ("Agents", "to restart and come back"),
    WaitForAgent: ("Agents", "to come back"),
    RecordRevocation: ("Revoke", "to note the revocation"),
    DeleteTokensAndNodes: ("Revoke", "to delete the bootstrap tokens and the revoked Nodes"),
    ReplaceCAs: ("Replace", "to save the new CAs"),
    PrepareForNewCAs: ("Replace", "to have the new CAs in its datastore"),
    WaitForNewCAs: ("Renew", "to restart"),
    RestartWithNewCAs: ("Renew", "to serve with the new CAs"),
    VerifyOldCredentialsRefused: (LAST_PHASE, "to refuse the old credentials"),
    ListOldPods: (LAST_PHASE, "to list the pods"),
    RestartOldPods: (PODS_PHASE, "to evict the old pods and see their replacements Ready"),
    FetchKubeconfig: (LAST_PHASE, "to hand over a kubeconfig"),
    MarkRevocationDone: (LAST_PHASE, "to close its note"),
    MarkRestoreDone: (LAST_PHASE, "to close its journal"),
    VerifyServerToken: (LAST_PHASE, "to pass its last check"),
    ListNodesAndMembers: (LAST_PHASE, "to list the Nodes"),
    DeleteBootstrapTokens: (LAST_PHASE, "to revoke the bootstrap tokens"),
    ReleaseClusterLock: (LAST_PHASE, "to release the lock"),
}


def phase_of(step: Step) -> str:
    return _PHASES[type(step)][0]


def awaited_of(step: Step) -> str:
    """It follows a host's name."""
    return _PHASES[type(step)][1]
