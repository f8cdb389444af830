"""The steps that restore a cluster."""

from __future__ import annotations

import dataclasses
import typing as t

from .._facts.join_facts import Settings
from .._facts.restore_state import Restore
from .phases import Phase
from .step import Access, Grouping, Step, Traits


@dataclasses.dataclass
class SurveyForRestore(Step):
    """Answers as SurveyHost does, also for a host that has never started, and adds RestoreFacts."""

    traits = Traits(Phase.SURVEY, "any", Access.READS, "to be surveyed")

    role: t.Optional[str]  # For a host that has no service.
    config: Settings
    snapshot: t.Optional[str]


@dataclasses.dataclass
class InspectSnapshot(Step):
    """Answers with the SnapshotContents, and with the tokens as ReadAllTokens does."""

    traits = Traits(Phase.SURVEY, "any", Access.READS, "to answer")

    place: str
    role: t.Optional[str]
    config: Settings


@dataclasses.dataclass
class ReadAllTokens(Step):
    """Also on a host that has no service yet."""

    traits = Traits(Phase.SURVEY, "any", Access.READS, "to answer")

    role: t.Optional[str]
    config: Settings


@dataclasses.dataclass
class InstallService(Step):
    """Gives a host that has never started a service and its folders. It starts nothing."""

    traits = Traits(Phase.PREPARE, "any", Access.WRITES, "to get its service", Grouping.PARALLEL)

    role: str
    config: Settings


@dataclasses.dataclass
class UnpackSnapshot(Step):
    """Puts the snapshot beside the datastore that it will replace."""

    traits = Traits(Phase.PREPARE, "server", Access.NEEDS_LOCK, "to fetch and unpack the snapshot")

    place: str
    digest: str
    on_controller: bool

    @property
    def file_to_send(self) -> str | None:
        return self.place if self.on_controller else None


@dataclasses.dataclass
class StopServer(Step):
    traits = Traits(Phase.STOP, "server", Access.NEEDS_LOCK, "to stop its service and its control plane")

    restore: Restore


@dataclasses.dataclass
class MoveDatastoreAside(Step):
    traits = Traits(Phase.STOP, "server", Access.NEEDS_LOCK, "to set its data aside", Grouping.QUICK)


@dataclasses.dataclass
class ResetFromSnapshot(Step):
    """Puts the unpacked snapshot in place. With an external datastore there is no snapshot."""

    traits = Traits(Phase.RESET, "server", Access.NEEDS_LOCK, "to take in the snapshot")


@dataclasses.dataclass
class StartFirstServer(Step):
    """Starts the server on the token that the restored data needs, then rotates to the restore's token."""

    traits = Traits(Phase.START, "server", Access.NEEDS_LOCK, "to start on the restored data and reach its token")

    restore: Restore
    candidates: list[str]
    stale: list[str]
    wait_ready: bool


@dataclasses.dataclass
class RejoinServer(Step):
    traits = Traits(Phase.JOIN, "server", Access.NEEDS_LOCK, "to join the restored cluster")

    stale: list[str]


@dataclasses.dataclass
class MarkRestoreDone(Step):
    traits = Traits(Phase.VERIFY, "server", Access.NEEDS_LOCK, "to mark the restore done", Grouping.INDEPENDENT)
