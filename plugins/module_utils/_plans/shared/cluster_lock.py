"""The cluster lock, which every job that changes something takes in the same way."""

from __future__ import annotations

import typing as t

from ..._errors import RefusedError
from ..._facts.cluster_lock import held_error
from ..._facts.survey import LockFacts, Member
from ..._steps.shared import ReleaseClusterLock, TakeClusterLock
from ..plan import Run, Wave

_SHORTEST_LOCK = 1800.0


def lock_refusals(locks: t.Mapping[str, LockFacts | None], run: Run) -> t.Iterator[RefusedError]:
    for host, lock in locks.items():
        if lock and not lock["expired"] and lock["holder"]["run"] not in run.dead_runs:
            yield held_error(lock, host)
            return


def lock_waves(servers: list[str], run: Run, turns: int, generation: int, members: t.Iterable[Member]) -> list[Wave]:
    """`servers` are in the order of their Nodes' names, so that all runs meet on the first. A turn is one long wait."""
    seconds = max(_SHORTEST_LOCK, run.timeout * turns)
    step = TakeClusterLock(
        run.holder, seconds, sorted(run.dead_runs), generation, sorted({each["id"] for each in members})
    )
    first, *others = servers
    return [
        Wave("Take the cluster lock", [first], step),
        *([Wave("Lock the other servers", others, step)] if others else []),
    ]


def unlock_wave(servers: list[str]) -> Wave:
    return Wave("Release the cluster lock", servers, ReleaseClusterLock())
