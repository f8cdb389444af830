"""What a service manager hands to k3s: its command line and its environment."""

from __future__ import annotations

import dataclasses
import os
import re
import typing as t

from .._distribution import DISTRIBUTIONS, Distribution
from .syntax.env_file import Assignment
from .syntax.text_with_origin import Char, Text, plain

_BINARY = re.compile(r"(k3s|rke2)(?:-v?[0-9].*|[-.](?:linux-)?(?:amd64|arm64|armhf|s390x))?")
_USUAL_NAME = re.compile(r"(?:k3s|rke2)(?:-(?:server|agent|node|rootless))?")
_RUNS_NODE = re.compile(r"""\b(?:k3s|rke2)[\s'"\\]+(?:--debug[\s'"\\]+)?(?:server|agent)\b""")


class User(t.NamedTuple):
    name: str
    uid: int
    home: str


class Service(t.NamedTuple):
    name: str
    manager: str  # systemd or openrc
    path: str
    user: User | None = None  # Of a rootless service.


class Hook(t.NamedTuple):
    """A command that the service runs before or after k3s."""

    name: str
    path: str
    command: str

    @property
    def program(self) -> str:
        found = re.match(r"[\s@:+!'\"-]*([\w./-]*)", self.command)
        return found[1] if found else ""


@dataclasses.dataclass
class Launch:
    command: list[Text]
    anchor: Char
    environment: dict[str, Text]
    assignments: list[Assignment]  # Every one, also those that were overridden.
    overridden_commands: list[list[Text]] = dataclasses.field(default_factory=list)
    directory: str = "/"
    hooks: list[Hook] = dataclasses.field(default_factory=list)
    stop_ends_pods: bool = False  # Whether the service manager ends the containers' shims along with k3s.

    @property
    def binary(self) -> str:
        return plain(self.command[0]) if self.command else ""

    @property
    def distribution(self) -> Distribution | None:
        match = _BINARY.fullmatch(os.path.basename(self.binary))
        return DISTRIBUTIONS[match[1]] if match else None


class Candidate(t.NamedTuple):
    """A service whose files mention k3s or RKE2."""

    service: Service
    in_use: bool
    text: str
    read: t.Callable[[], Launch]

    @property
    def looks_like_a_node(self) -> bool:
        """If so, we refuse when we cannot read it. Otherwise it may be a backup job or the like."""
        commands = re.sub(r"(?m)^\s*(?:[#;]|Description=).*", "", self.text)
        return bool(_USUAL_NAME.fullmatch(self.service.name) or _RUNS_NODE.search(commands))
