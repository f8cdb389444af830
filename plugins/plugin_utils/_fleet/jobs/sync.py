"""The job `sync`: a rotation to the token that the datastore has already."""

from __future__ import annotations

from ....module_utils._plans.shared.fleet_request import Goal
from .rotate import RotateJob


class SyncJob(RotateJob):
    finished_by_sync = False

    def goal(self) -> Goal:
        return "sync"
