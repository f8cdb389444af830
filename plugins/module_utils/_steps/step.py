"""What every step declares. A step holds no secret: it names the secrets that are sent along with it."""

from __future__ import annotations

import dataclasses
import enum
import re
import typing as t

from .phases import Phase


class Access(enum.Enum):
    READS = "changes nothing, so it also runs in check mode"
    WRITES = "changes a host that has no cluster lock, such as an agent"
    CHANGES_LOCK = "takes or releases the cluster lock"
    NEEDS_LOCK = "runs only while its run holds the cluster lock"


class Grouping(enum.Enum):
    """Whether a step can share an Ansible task with the steps before it."""

    SLOW = "gets a task of its own, so that the user sees what the run waits for"
    QUICK = "joins the previous task, if that task has only one host"
    QUICK_ON_ONE_HOST = "is QUICK only if it runs on a single host"
    INDEPENDENT = "waits only for its own host's previous step"
    PARALLEL = "shares one task with the same step on other hosts"


class Traits(t.NamedTuple):
    phase: Phase
    role: t.Literal["server", "agent", "any"]  # With `any`, the host need not have k3s.
    access: Access
    awaited: str  # Completes "Waiting for s1 ...".
    grouping: Grouping = Grouping.SLOW
    timeouts: int = 1  # How many times it may use up the run's timeout.
    returns_file: bool = False  # Whether it leaves a file for the controller in the transfer folder.


@dataclasses.dataclass
class Step:
    traits: t.ClassVar[Traits]

    @property
    def name(self) -> str:
        return step_name(type(self))

    @property
    def file_to_send(self) -> str | None:
        """A path on the controller. The handler finds the file in the transfer folder."""
        return None

    def as_data(self) -> dict[str, object]:
        transfer = {"file_to_send": self.file_to_send, "returns_file": self.traits.returns_file}
        return {"step": self.name, **dataclasses.asdict(self), **{k: v for k, v in transfer.items() if v}}


def step_name(kind: type[Step]) -> str:
    """ReplaceCAs becomes replace-cas."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "-", kind.__name__).lower()


TRANSFERRED_FILE = "file"  # Its name in the transfer folder.
