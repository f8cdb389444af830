"""The snapshots that a job saves, and their names."""

from __future__ import annotations

from ..._steps.shared_steps import SaveSnapshot
from ..._tokens.timestamps import timestamp


def compact_date(now: float) -> str:
    """For a file's name."""
    return timestamp(now).replace("-", "").replace(":", "").lower()


def snapshot_step(node: str, token: str, now: float, moment: str) -> SaveSnapshot:
    return SaveSnapshot(token, {"node": node, "name": f"k3stoken-{compact_date(now)}-{moment}"})
