"""See through the shells and scripts that stand between a service and k3s."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import re

from .._errors import NodeError
from .files_and_commands import Machine
from .service_command import Launch
from .syntax.shell import Wrapper
from .syntax.text_with_origin import Source, Text, plain

_SHELLS = ("sh", "bash", "dash", "ash")
_SHEBANG = re.compile(rb"#! ?\S*/(?:env )?(?:ba|da|a)?sh(?: -[eux]+)? *\n")
_OPTIONS = re.compile(r"-[ceux]+|-[eux]*o|pipefail")
_MOST_WRAPPERS = 6
_LONGEST_SCRIPT = 64 * 1024


def unwrapped(machine: Machine, launch: Launch) -> Launch:
    """As k3s gets it. What is no wrapper that we can read is left as it is."""
    for __ in range(_MOST_WRAPPERS):
        try:
            inner = None if launch.distribution or not launch.command else _inside(machine, launch)
        except NodeError as error:
            raise NodeError(f"{error.cause}, in a wrapper that can give k3s any token", error.next_step) from None
        if inner is None:
            break
        launch = inner
    return launch


def _inside(machine: Machine, launch: Launch) -> Launch | None:
    program, words = os.path.basename(launch.binary), launch.command
    options = ""
    if program in _SHELLS:
        words = words[1:]
        while words and _OPTIONS.fullmatch(plain(words[0])):
            options, words = options + plain(words[0]), words[1:]
    if not words or plain(words[0]).startswith("-"):
        return None
    shell = Wrapper(machine, launch.environment, launch.directory)
    if program == "env":
        shell.start(words[1:])
    elif "c" in options:
        shell.wrap(words[0], words[2:])
    else:
        script = _script(machine, os.path.join(launch.directory, plain(words[0])), any_text=program in _SHELLS)
        if not script:
            return None
        shell.wrap(script, words[1:])
    return dataclasses.replace(
        launch,
        command=shell.command,
        environment=shell.environment,
        assignments=launch.assignments + shell.assignments,
        directory=shell.directory,
    )


def _script(machine: Machine, path: str, *, any_text: bool) -> Text | None:
    content = b""
    with contextlib.suppress(NodeError):  # A large program.
        content = machine.read(path) or b""
    is_script = (any_text or _SHEBANG.match(content)) and len(content) <= _LONGEST_SCRIPT
    return Source(path, content).chars() if is_script else None
