"""What the servers' notes say of the cluster's last revocation, and what follows from it for a node."""

from __future__ import annotations

import typing as t

from .._errors import RefusedError
from .survey import Revocation, TrustedCAs

CLIENTS, EVERYTHING = "clients", "everything"
STAGES = ("begun", "replacing", "replaced", "done")


class OldCredentials(t.TypedDict):
    """One credential of each kind that a revocation ends. These secrets never leave their server."""

    id: str
    certificates: dict[str, str]  # Each with its key, by the stem of their files.
    serving_key: t.Optional[str]  # Its digest.
    bootstrap_token: t.Optional[str]
    account_token: t.Optional[str]


def latest_revocation(notes: t.Iterable[Revocation | None]) -> Revocation | None:
    """Each revocation retires one more CA than the last, so no clock is needed to order them."""
    ordered = sorted(filter(None, notes), key=lambda n: (len(n["retired"]), STAGES.index(n["stage"]), n["since"]))
    if not ordered:
        return None
    last = ordered[-1]
    is_open = last["stage"] == "done" and any((n["id"], n["stage"]) == (last["id"], "replaced") for n in ordered)
    return {**last, "stage": "replaced"} if is_open else last


def is_unfinished(revocation: Revocation | None) -> bool:
    return revocation is not None and revocation["stage"] != "done"


def half_done_refusals(revocation: Revocation | None) -> t.Iterator[RefusedError]:
    if is_unfinished(revocation):
        yield RefusedError("A revocation is half done", "Run the playbook k3stoken.fleet.revoke again, as before.")


def ca_history(revocation: Revocation | None) -> list[TrustedCAs]:
    """Every pair of CAs that the cluster is known to have had, the oldest first."""
    return [*revocation["retired"], *filter(None, [revocation["new"]])] if revocation else []


def is_revoked(revocation: Revocation | None, names: t.Iterable[str], client_ca: str | None) -> bool:
    """One that was reinstalled and joined again has the new CA's certificate."""
    if not revocation or not {name.lower() for name in names}.intersection(revocation["banned"]):
        return False
    return not revocation["new"] or client_ca != revocation["new"]["client_ca"]
