"""What a renewal of certificates stores on each server, so that a rerun restarts no node a second time."""

from __future__ import annotations

import typing as t

from .._tokens.timestamps import timestamp
from .certificates import RENEW
from .checkpoint import Checkpoint, CheckpointFormat


class Renewal(t.TypedDict):
    since: float
    old: dict[str, list[str]]  # The ids of the certificates to replace, by Node.
    old_serving: list[str]  # The same for the serving certificate, which all servers share.


def latest_renewal(renewals: list[Renewal]) -> Renewal | None:
    return max(renewals, key=lambda renewal: renewal["since"], default=None)


def _unfinished(renewals: list[Renewal]) -> Checkpoint | None:
    """Old and new certificates work side by side, so no other job has to wait."""
    renewal = latest_renewal(renewals)
    if renewal is None:
        return None
    begun = timestamp(renewal["since"])
    return Checkpoint("renew", "begun", "A renewal of certificates", begun, RENEW, stops_other_jobs=False)


RENEW_FORMAT = CheckpointFormat("renew", Renewal, _unfinished)
