"""A file in which a job stores how far it has come on this host. A rerun, from any controller, goes on from there."""

from __future__ import annotations

import dataclasses
import json
import typing as t

from .._errors import InputError, NodeError
from .._facts.checkpoint import State
from .._facts.typed_data import parse
from .files_and_commands import Machine

_FORMAT = 1


@dataclasses.dataclass
class CheckpointFile(t.Generic[State]):
    machine: Machine
    path: str
    state: type[State]
    if_damaged: str = "Copy that file from another server. If its job is not half done, you may remove the file."

    def read(self) -> State | None:
        content = self.machine.read(self.path)
        if content is None:
            return None
        try:
            document = json.loads(content)
            if document["format"] > _FORMAT:
                raise NodeError(f"A newer k3stoken wrote {self.path}", "Upgrade k3stoken.")
            return parse(self.state, document)
        except (ValueError, KeyError, TypeError, RecursionError, InputError):
            raise NodeError(f"The checkpoint {self.path} is damaged", self.if_damaged) from None

    def read_existing(self) -> State:
        state = self.read()
        if state is None:
            raise NodeError(f"{self.path} is gone", "Run again.")
        return state

    def write(self, state: State) -> None:
        document = {"format": _FORMAT, **t.cast("dict[str, object]", state)}
        self.machine.write(self.path, json.dumps(document, indent=2).encode(), mode=0o600)

    def remove(self) -> None:
        self.machine.remove(self.path)
