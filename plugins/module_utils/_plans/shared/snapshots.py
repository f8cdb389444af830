"""The snapshots that a job saves, and their names."""

from __future__ import annotations

from ..._facts.fleet import Fleet, ServerView
from ..._facts.survey import Snapshot
from ..._steps.shared_steps import SaveSnapshot
from ..._tokens.timestamps import timestamp
from ..plan import Plan


def compact_date(now: float) -> str:
    """For a file's name."""
    return timestamp(now).replace("-", "").replace(":", "").lower()


def snapshot_step(node: str, token: str, now: float, moment: str) -> SaveSnapshot:
    return SaveSnapshot(token, {"node": node, "name": f"k3stoken-{compact_date(now)}-{moment}"})


def snapshot_server(fleet: Fleet) -> ServerView | None:
    """The first server that can save a snapshot. None with an external datastore."""
    return next((s for s in fleet.servers if s.control["datastore"] in ("etcd", "sqlite")), None)


def snapshots_taken(plan: Plan) -> list[tuple[str, Snapshot]]:
    """Each with the token that opens it."""
    return [(wave.step.token, wave.step.snapshot) for wave in plan.waves if isinstance(wave.step, SaveSnapshot)]
