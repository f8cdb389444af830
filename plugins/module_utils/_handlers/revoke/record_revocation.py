"""The steps of a revocation. All run on a server, under the cluster lock."""

from __future__ import annotations

import typing as t

from ..._clock import Timeouts
from ..._server.checkpoint_files import own_revocation, read_revocation, save_revocation
from ..._server.server import Server
from ..._steps.revoke import (
    NEW_CA_FILES,
    DeleteTokensAndNodes,
    FetchKubeconfig,
    PrepareForNewCAs,
    RecordRevocation,
    ReplaceCAs,
    RestartWithNewCAs,
    VerifyOldCredentialsRefused,
    WaitForNewCAs,
)
from ..._steps.step import Step
from ..outcome import Outcome
from . import admin_kubeconfig, delete_tokens_and_nodes, old_credentials, replace_cas, restart_with_new_cas


def revoke_step(
    server: Server, step: Step, secrets: t.Mapping[str, str], timeouts: Timeouts, transfer_folder: str | None
) -> Outcome:
    if isinstance(step, RecordRevocation):
        noted = read_revocation(server)
        if noted and noted["id"] == step.revocation["id"]:
            return Outcome(False, "noted before")
        old_credentials.keep_samples(server, step.revocation)
        save_revocation(server, step.revocation, "begun")
        return Outcome(True, "noted")
    if isinstance(step, ReplaceCAs):
        return replace_cas.replace(server, step.revocation, secrets[NEW_CA_FILES])
    if isinstance(step, PrepareForNewCAs):
        return replace_cas.brace(server, step.revocation)
    revocation = own_revocation(server)
    if isinstance(step, DeleteTokensAndNodes):
        return delete_tokens_and_nodes.purge(server, revocation["nodes"])
    if isinstance(step, WaitForNewCAs):
        return restart_with_new_cas.wake(server, revocation, step)
    if isinstance(step, RestartWithNewCAs):
        return restart_with_new_cas.renew(server, revocation, step, timeouts)
    if isinstance(step, VerifyOldCredentialsRefused):
        return old_credentials.prove(server, revocation)
    if isinstance(step, FetchKubeconfig):
        return admin_kubeconfig.export(server, str(transfer_folder))
    save_revocation(server, revocation, "done")
    old_credentials.drop_samples(server)
    return Outcome(True, "revoked")
