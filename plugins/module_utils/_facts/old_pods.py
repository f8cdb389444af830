"""What a plan learns of the pods that are older than the last restore or change of CAs."""

from __future__ import annotations

import typing as t

from .._advised_commands import SYNC

RESTART_COMMAND = SYNC.with_variables(restart_pods="true")


class OldPodCount(t.TypedDict):
    due: int  # The pods that a run would evict now.
    left: list[str]  # The pods that a run would leave, in words.
    obstacles: list[str]  # The disruption budgets that would fail the run, in words.
