"""What a step is to a person who watches: the phase that it belongs to, and what it waits for."""

from __future__ import annotations

from .._facts import steps

LAST_PHASE, PODS_PHASE = "Verify", "Pods"
_PHASES: dict[type[steps.Step], tuple[str, str]] = {
    steps.Lock: ("Lock", "to take the lock"),
    steps.Record: ("Lock", "to write its keyring"),
    steps.Save: ("Snapshot", "to save a snapshot"),
    steps.Put: ("Rotate", "to move the datastore to the token"),
    steps.Rewrite: ("Rewrite", "to rewrite its token"),
    steps.Restart: ("Restart", "to restart, accept the token and stay healthy"),
    steps.Agent: ("Agents", "to take the token and come back"),
    steps.Forget: ("Prepare", "to delete the old Node"),
    steps.Mint: ("Prepare", "to create the bootstrap tokens"),
    steps.Join: ("Join", "to start, join and be Ready"),
    steps.Resume: ("Join", "to finish or undo its join"),
    steps.Prepare: ("Prepare", "to get its service"),
    steps.Stage: ("Prepare", "to fetch and unpack the snapshot"),
    steps.StopServer: ("Stop", "to stop its service and its control plane"),
    steps.SetDataAside: ("Stop", "to set its data aside"),
    steps.Reset: ("Reset", "to take in the snapshot"),
    steps.Revive: ("Start", "to start on the restored data and reach its token"),
    steps.Admit: ("Start", "to drop the old node passwords"),
    steps.Rejoin: ("Join", "to join the restored cluster"),
    steps.Return: ("Agents", "to restart and come back"),
    steps.AwaitAgent: ("Agents", "to come back"),
    steps.Begin: ("Revoke", "to note the revocation"),
    steps.Purge: ("Revoke", "to delete the bootstrap tokens and the revoked Nodes"),
    steps.Replace: ("Replace", "to save the new CAs"),
    steps.Brace: ("Replace", "to have the new CAs in its datastore"),
    steps.Wake: ("Renew", "to restart"),
    steps.Renew: ("Renew", "to serve with the new CAs"),
    steps.Prove: (LAST_PHASE, "to refuse the old credentials"),
    steps.NameOldPods: (LAST_PHASE, "to list the pods"),
    steps.RestartOldPods: (PODS_PHASE, "to evict the old pods and see their replacements Ready"),
    steps.Export: (LAST_PHASE, "to hand over a kubeconfig"),
    steps.Conclude: (LAST_PHASE, "to close its note"),
    steps.Close: (LAST_PHASE, "to close its journal"),
    steps.Finish: (LAST_PHASE, "to pass its last check"),
    steps.Count: (LAST_PHASE, "to list the Nodes"),
    steps.Revoke: (LAST_PHASE, "to revoke the bootstrap tokens"),
    steps.Unlock: (LAST_PHASE, "to release the lock"),
}


def phase_of(step: steps.Step) -> str:
    return _PHASES[type(step)][0]


def awaited_of(step: steps.Step) -> str:
    """It follows a host's name."""
    return _PHASES[type(step)][1]
