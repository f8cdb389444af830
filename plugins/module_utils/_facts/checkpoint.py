"""A job that was begun and not finished. That is all that other jobs need to know of it."""

from __future__ import annotations

import dataclasses
import typing as t

from .._advised_commands import JobCommand
from .._errors import RefusedError
from .typed_data import parse

State = t.TypeVar("State")


class Checkpoint(t.NamedTuple):
    job: str
    stage: str
    subject: str  # Such as "A restore".
    begun: t.Optional[str]
    finish: JobCommand
    stops_other_jobs: bool = True

    def refusal(self) -> RefusedError:
        return RefusedError(
            f"{self.subject} is half done", f"Finish it first, with any other options that it had: {self.finish}"
        )


@dataclasses.dataclass(frozen=True)
class CheckpointFormat(t.Generic[State]):
    """What a job stores on each server, in k3stoken/JOB.json, so that any controller can finish it."""

    job: str
    state: type[State]
    # From the states of all servers. A file that only records something never stands for an unfinished job.
    unfinished: t.Callable[[list[State]], Checkpoint | None] = lambda states: None

    def state_in(self, checkpoints: t.Mapping[str, object]) -> State | None:
        """From one server's survey."""
        return parse(self.state, checkpoints[self.job]) if checkpoints.get(self.job) else None

    def states_in(self, servers: t.Iterable[t.Mapping[str, object]]) -> list[State]:
        return [state for checkpoints in servers if (state := self.state_in(checkpoints))]


def half_done_refusals(checkpoints: t.Iterable[Checkpoint], *, except_for: t.Collection[str]) -> list[RefusedError]:
    """A planner names the jobs that it can finish or work beside. Any other job stops it."""
    return [each.refusal() for each in checkpoints if each.stops_other_jobs and each.job not in except_for][:1]
