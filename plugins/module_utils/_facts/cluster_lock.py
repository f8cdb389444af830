"""The cluster lock, in words."""

from __future__ import annotations

from .._advised_commands import option
from .._errors import RefusedError
from .survey import LockFacts


def held_error(lock: LockFacts, where: str) -> RefusedError:
    holder = lock["holder"]
    return RefusedError(
        f"Run {holder['run']} by {holder['name']} holds the cluster lock on {where} until {lock['expires']}, "
        f"as process {holder['pid']} of its controller",
        f"Wait for it to end. If it is dead, run again with {option('take_over', holder['run'])}.",
    )
