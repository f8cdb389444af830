"""The cluster lock, which every job that changes something takes in the same way."""

from __future__ import annotations

import typing as t

from ..._errors import RefusedError
from ..._facts.cluster_lock import held_error
from ..._facts.fleet import Fleet
from ..._facts.survey import KeyringFacts, LockFacts, Member
from ..._steps.shared_steps import RecordTokensInKeyring, ReleaseClusterLock, TakeClusterLock
from ..plan import Plan, Run, Wave

_SHORTEST_LOCK = 1800.0


def lock_refusals(locks: t.Mapping[str, LockFacts | None], run: Run) -> t.Iterator[RefusedError]:
    for host, lock in locks.items():
        if lock and not lock["expired"] and lock["holder"]["run"] not in run.dead_runs:
            yield held_error(lock, host)
            return


def add_lock(plan: Plan, servers: list[str], run: Run, generation: int, members: t.Iterable[Member]) -> None:
    """For a plan that has its agents. `servers` are in their Nodes' order, so that all runs meet on the first."""
    seconds = max(_SHORTEST_LOCK, plan.longest_time(run))
    step = TakeClusterLock(run.holder, seconds, sorted(run.dead_runs), generation, sorted({m["id"] for m in members}))
    first, *others = servers
    plan.locking.append(Wave("Take the cluster lock", [first], step))
    if others:
        plan.locking.append(Wave("Lock the other servers", others, step))
    plan.cleanup.append(Wave("Release the cluster lock", servers, ReleaseClusterLock()))


def add_lock_and_keyring(
    plan: Plan, fleet: Fleet, run: Run, keyring: KeyringFacts, needs: list[str], members: t.Iterable[Member]
) -> None:
    servers = [server.host for server in fleet.servers]
    add_lock(plan, servers, run, fleet.keyring["generation"], members)
    plan.locking.append(Wave("Record the tokens in the keyring", servers, RecordTokensInKeyring(keyring), needs))
