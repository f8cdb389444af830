"""The steps of a revocation. All run on a server, under the cluster lock."""

from __future__ import annotations

import typing as t

from ..._clock import Patience
from ..._facts import steps
from ..._server.notes import note_revocation, own_revocation, read_revocation
from ..._server.server import Server
from ..outcome import Outcome
from . import hand_over, proof, purge, renew, replace


def revoke_step(
    server: Server, step: steps.Step, secrets: t.Mapping[str, str], patience: Patience, exchange: str | None
) -> Outcome:
    if isinstance(step, steps.Begin):
        noted = read_revocation(server)
        if noted and noted["id"] == step.revocation["id"]:
            return Outcome(False, "noted before")
        proof.keep_samples(server, step.revocation)
        note_revocation(server, step.revocation, "begun")
        return Outcome(True, "noted")
    if isinstance(step, steps.Replace):
        return replace.replace(server, step.revocation, secrets[steps.NEW_AUTHORITIES])
    if isinstance(step, steps.Brace):
        return replace.brace(server, step.revocation)
    revocation = own_revocation(server)
    if isinstance(step, steps.Purge):
        return purge.purge(server, revocation["nodes"])
    if isinstance(step, steps.Wake):
        return renew.wake(server, revocation, step)
    if isinstance(step, steps.Renew):
        return renew.renew(server, revocation, step, patience)
    if isinstance(step, steps.Prove):
        return proof.prove(server, revocation)
    if isinstance(step, steps.Export):
        return hand_over.export(server, str(exchange))
    note_revocation(server, revocation, "done")
    proof.drop_samples(server)
    return Outcome(True, "revoked")
