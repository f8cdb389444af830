#!/usr/bin/python
# Copyright (c) the k3stoken authors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: _steps
short_description: Carry out the steps of a plan on a node
version_added: 0.4.0
author: k3stoken authors (!UNKNOWN)
description:
  - Private to the collection's roles. Its options may change in any release.
  - Ansible sends this file alone. The core comes with a run's first call, and stays compiled in the node's memory,
    as a file with no name that a C(sleep) holds open. Only the same user can open it, and it ends with that process.
options:
  digest:
    description: The SHA-256 of the core's sources.
    type: str
    required: true
  sources:
    description: The core's and PyYAML's sources, packed.
    type: str
  kept:
    description: What the last call returned as C(kept), in place of O(sources).
    type: dict
  keep_for:
    description: The seconds for which to keep the core after this call, or 0.
    type: int
    required: true
  request:
    description: What to do. Without it, the kept core is only removed.
    type: dict
"""

EXAMPLES = r"""
- name: Rotate, which calls this module
  ansible.builtin.include_role:
    name: k3stoken.fleet.rotate
"""

import sys

# Python looks first in the working folder, where a file of the login user could hide a module.
if __name__ == "__main__" and not (sys.flags.isolated or getattr(sys.flags, "safe_path", False)):
    del sys.path[0]

import base64
import contextlib
import hashlib
import importlib.machinery
import importlib.util
import json
import marshal
import os
import shutil
import signal
import subprocess
import syslog
import types
import typing as t
import zlib

# Ansible fills this in, and builds no payload for such a module.
ARGUMENTS = r"""<<INCLUDE_ANSIBLE_MODULE_JSON_ARGS>>"""


class Core:
    """Imports the core from memory, and compiles each file at its first use."""

    def __init__(self, sources: dict[str, str], compiled: dict[str, types.CodeType]) -> None:
        self.sources, self.compiled = sources, compiled

    def find_spec(self, name: str, path: object, target: object = None) -> importlib.machinery.ModuleSpec | None:
        if name not in self.sources:
            return None
        is_package = any(other.startswith(f"{name}.") for other in self.sources)
        return importlib.machinery.ModuleSpec(name, t.cast("t.Any", self), is_package=is_package)

    def create_module(self, spec: object) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        name = module.__name__
        if name not in self.compiled:
            self.compiled[name] = compile(self.sources[name], f"<{name}>", "exec", dont_inherit=True)
        exec(self.compiled[name], vars(module))


def take(digest: str, kept: dict[str, t.Any]) -> Core | None:
    """Ends the process that holds the kept core. None if that core is gone, or is not the one that we left."""
    path = f"/proc/{kept['pid']}/fd/0"
    try:
        # The process id may be another's by now, whose input we must not even open.
        if os.readlink(path) != f"/memfd:k3stoken-{digest} (deleted)" or os.stat(path).st_uid != os.geteuid():
            return None
        with open(path, "rb") as file:
            content = file.read()
        os.kill(kept["pid"], signal.SIGKILL)
    except OSError:
        return None
    if hashlib.sha256(content).hexdigest() != kept["sha256"] or not content.startswith(importlib.util.MAGIC_NUMBER):
        return None
    return Core(*marshal.loads(content[len(importlib.util.MAGIC_NUMBER) :]))


def keep(digest: str, core: Core, seconds: int) -> dict[str, t.Any] | None:
    """None where that cannot be done. The next call then brings the sources again."""
    content = importlib.util.MAGIC_NUMBER + marshal.dumps((core.sources, core.compiled))
    sleep = shutil.which("sleep")
    if not sleep or not hasattr(os, "memfd_create") or not os.path.isdir("/proc/self/fd"):
        return None
    with contextlib.suppress(OSError), open(os.memfd_create(f"k3stoken-{digest}"), "wb") as file:
        os.fchmod(file.fileno(), 0o400)
        file.write(content)
        file.flush()
        holder = subprocess.Popen(  # pylint: disable=ansible-bad-function
            [sleep, str(seconds)],
            stdin=file,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd="/",
            env={},
            start_new_session=True,
        )
        return {"pid": holder.pid, "sha256": hashlib.sha256(content).hexdigest()}
    return None


def log_invocation(arguments: dict[str, t.Any]) -> None:
    """Leaves a line in the node's system log, as every Ansible module does. It has the steps' names, and no value."""
    if arguments.get("_ansible_no_log"):
        return
    steps = arguments["request"].get("step", {}).get("steps", [{"step": "info"}])
    facility = getattr(syslog, arguments.get("_ansible_syslog_facility") or "", syslog.LOG_USER)
    syslog.openlog("ansible-k3stoken.fleet._steps", 0, facility)
    syslog.syslog(syslog.LOG_INFO, f"Invoked with steps={','.join(str(step.get('step')) for step in steps)}")


def run(arguments: dict[str, t.Any]) -> dict[str, t.Any]:
    if sys.version_info < (3, 9):  # noqa: UP036
        return {"failed": True, "msg": f"{sys.executable} is older than Python 3.9. Set ansible_python_interpreter."}
    if arguments.get("kept"):
        core = take(arguments["digest"], arguments["kept"])
    else:
        core = Core(json.loads(zlib.decompress(base64.b64decode(arguments["sources"]))), {})
    if not arguments.get("request"):
        return {}
    if core is None:
        return {"needs_sources": True}  # Nothing has run, so the controller may ask again.
    log_invocation(arguments)
    sys.meta_path.append(core)  # Last, so that the node's own PyYAML comes first.
    answer = importlib.import_module("_k3stoken._step_requests").answer
    result: dict[str, t.Any] = answer(arguments["request"], check=bool(arguments.get("_ansible_check_mode")))
    if arguments["keep_for"]:
        result["kept"] = keep(arguments["digest"], core, arguments["keep_for"])
    return result


def main() -> None:
    if ARGUMENTS.startswith("{"):  # ansible-test runs this file as it is.
        sys.stdout.write(f"\n{json.dumps(run(json.loads(ARGUMENTS)))}\n")


if __name__ == "__main__":
    main()
