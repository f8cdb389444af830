"""The job `sync`: a rotation to the token that the datastore has already."""

from __future__ import annotations

from ....module_utils._plans.shared.fleet_request import Goal
from .rotate import RotateJob


class SyncJob(RotateJob):
    def is_finished_by_sync(self) -> bool:
        return False

    def goal(self) -> Goal:
        return "sync"
