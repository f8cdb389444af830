"""What the servers have stored of the cluster's last revocation, and what follows from that for a node."""

from __future__ import annotations

import typing as t

from .._advised_commands import JobCommand
from .._tokens.timestamps import timestamp
from .checkpoint import Checkpoint, CheckpointFormat
from .token_pair import TokenPair

RevokeMode = t.Literal["clients", "everything"]
RevokeStage = t.Literal["begun", "replacing", "replaced", "done"]
CLIENTS: t.Final = "clients"
EVERYTHING: t.Final = "everything"


class TrustedCAs(t.TypedDict):
    """The CAs by which nodes and their cluster know each other, as in Facts."""

    ca_hash: str
    ca_digest: str
    client_ca: str


class Revocation(TokenPair):
    """The content of revoke.json. The tokens are fingerprints."""

    id: str
    mode: RevokeMode
    stage: RevokeStage
    since: float
    run: str  # The last run that worked on it.
    servers: list[str]  # The Nodes of the servers that stay.
    nodes: list[str]  # The Nodes that it revokes.
    banned: list[str]  # Those Nodes, and the Nodes that were revoked earlier.
    old_token: str
    old_agent_token: t.Optional[str]
    retired: list[TrustedCAs]  # By earlier revocations, and last by this one.
    new: t.Optional[TrustedCAs]  # From the stage `replacing` on.
    digests: dict[str, str]  # Of the new files, by their path in a server's folder.


class RevokedKeys(t.TypedDict):
    """The content of revoked-keys.json: what the cluster had as a revocation began."""

    id: str  # The revocation's.
    key_ids: list[str]  # Of the keys that it replaces. Empty once it is done.
    stored_files: list[str]  # The bootstrap data must still have each of these at the end.


class OldCredentials(t.TypedDict):
    """One credential of each kind that a revocation ends. These secrets never leave their server."""

    id: str
    certificates: dict[str, str]  # Each with its key, by the stem of their files.
    serving_key: t.Optional[str]  # Its digest.
    bootstrap_token: t.Optional[str]
    account_token: t.Optional[str]


def latest_revocation(revocations: t.Iterable[Revocation]) -> Revocation | None:
    """Each revocation retires one more CA than the last, so no clock is needed to order them."""
    stages = t.get_args(RevokeStage)
    ordered = sorted(revocations, key=lambda each: (len(each["retired"]), stages.index(each["stage"]), each["since"]))
    if not ordered:
        return None
    last = ordered[-1]
    is_open = last["stage"] == "done" and any((n["id"], n["stage"]) == (last["id"], "replaced") for n in ordered)
    return {**last, "stage": "replaced"} if is_open else last


def is_unfinished(revocation: Revocation | None) -> bool:
    return revocation is not None and revocation["stage"] != "done"


def revoke_command(mode: RevokeMode, nodes: t.Sequence[str]) -> JobCommand:
    variables = {"revoke": mode if mode == EVERYTHING else "", "revoke_nodes": ",".join(nodes)}
    return JobCommand("revoke", {name: value for name, value in variables.items() if value})


def revoke_again_command(revocation: Revocation, client_ca: str | None) -> JobCommand:
    """After a restore to this client CA. An earlier revocation than the last may have replaced the server CA."""
    since = [trust["ca_digest"] for trust in revocation["retired"] if trust["client_ca"] == client_ca]
    is_older = since and since[0] != revocation["retired"][-1]["ca_digest"]
    return revoke_command(EVERYTHING if is_older else revocation["mode"], revocation["banned"])


def _checkpoint(revocations: list[Revocation]) -> Checkpoint | None:
    last = latest_revocation(revocations)
    if last is None or not is_unfinished(last):
        return None
    finish = revoke_command(last["mode"], last["nodes"])
    return Checkpoint("revoke", last["stage"], "A revocation", timestamp(last["since"]), finish)


REVOKE_FORMAT = CheckpointFormat("revoke", Revocation, _checkpoint)
REVOKED_KEYS_FORMAT = CheckpointFormat("revoked-keys", RevokedKeys)


def ca_history(revocation: Revocation | None) -> list[TrustedCAs]:
    """Every pair of CAs that the cluster is known to have had, the oldest first."""
    return [*revocation["retired"], *filter(None, [revocation["new"]])] if revocation else []


def is_revoked(revocation: Revocation | None, names: t.Iterable[str], client_ca: str | None) -> bool:
    """A revoked node that was reinstalled and joined again has the new CA's certificate."""
    if not revocation or not {name.lower() for name in names}.intersection(revocation["banned"]):
        return False
    return not revocation["new"] or client_ca != revocation["new"]["client_ca"]
