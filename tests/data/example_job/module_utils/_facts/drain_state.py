import typing as t

from .._advised_commands import JobCommand
from .checkpoint import Checkpoint, CheckpointFormat


class DrainState(t.TypedDict):
    stage: str


def _checkpoint(states):
    is_unfinished = any(state["stage"] != "done" for state in states)
    return (
        Checkpoint("drain", "begun", "A drain", None, JobCommand("drain", {"stage": "done"})) if is_unfinished else None
    )


DRAIN_FORMAT = CheckpointFormat("drain", DrainState, _checkpoint)
