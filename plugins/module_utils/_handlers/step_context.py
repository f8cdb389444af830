"""What a handler works with."""

from __future__ import annotations

import dataclasses
import functools
import os
import typing as t

from .._clock import Clock, Timeouts
from .._errors import InputError
from .._node.files_and_commands import Machine
from .._node.find_k3s_service import Node, discover
from .._server.k3s_server import Server
from .._steps.step import TRANSFERRED_FILE


@dataclasses.dataclass
class StepContext:
    machine: Machine
    service: str | None
    clock: Clock
    timeouts: Timeouts
    secrets: t.Mapping[str, str] = dataclasses.field(default_factory=dict, repr=False)
    transfer_folder: str | None = None  # For a file that goes to or comes from the controller.
    run: str = ""

    @functools.cached_property
    def node(self) -> Node:
        return discover(self.machine, self.service)

    @functools.cached_property
    def server(self) -> Server:
        return Server(self.node, self.clock)

    @property
    def transferred_file(self) -> str:
        if self.transfer_folder is None:
            raise InputError("This step needs a transfer folder", "Let the collection's roles run the steps.")
        return os.path.join(self.transfer_folder, TRANSFERRED_FILE)
