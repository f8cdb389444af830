"""Find and read OpenRC services from their files alone."""

from __future__ import annotations

import contextlib
import functools
import re

from .._errors import NodeError
from .files_and_commands import Machine
from .service_command import Candidate, Hook, Launch, Service
from .syntax.shell import Shell
from .syntax.text_with_origin import Source, decoded

_HOOK = re.compile(r"^((?:start|stop)_(?:pre|post))[ \t]*\(\)\s*\{(.*?)\}[ \t]*$(?<!\w\})", re.S | re.M)


def openrc_candidates(machine: Machine) -> list[Candidate]:
    in_use = {
        name for level in machine.listdir("/etc/runlevels") for name in machine.listdir(f"/etc/runlevels/{level}")
    }
    in_use.update(machine.listdir("/run/openrc/started"))
    found = []
    for name in machine.listdir("/etc/init.d"):
        service = Service(name, "openrc", f"/etc/init.d/{name}")
        with contextlib.suppress(NodeError):
            text = (machine.read(service.path) or b"").decode(errors="replace")
            if "openrc-run" in text.partition("\n")[0] and ("k3s" in text or "k3s" in name):
                found.append(Candidate(service, name in in_use, text, functools.partial(_read, machine, service)))
    return found


def _read(machine: Machine, service: Service) -> Launch:
    script = Source(service.path, machine.read(service.path) or b"")
    first = script.chars()[:1]
    shell = Shell(machine)
    shell.variables.update({name: decoded(first, service.name, str) for name in ("RC_SVCNAME", "SVCNAME")})
    for name in dict.fromkeys([service.name.partition(".")[0], service.name]):
        shell.source(Source(f"/etc/conf.d/{name}", machine.read(f"/etc/conf.d/{name}") or b""))
    shell.source(script)
    parts = (shell.variables.get(name, []) for name in ("command", "command_args", "command_args_foreground"))
    command = [word for part in parts for word in shell.evaluate(part)]
    anchor = (shell.variables.get("command") or first)[0]
    hooks = [Hook(name, service.path, body) for name, body in _HOOK.findall(script.text)]
    return Launch(command, anchor, shell.environment, shell.assignments, hooks=hooks)
