"""The processes that hold a compiled core on a host."""

import contextlib
import shlex
import shutil
from pathlib import Path


def holders(process_folder=Path("/proc")):
    found = set()
    for folder in process_folder.glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (folder / "fd/0").readlink().name.startswith("memfd:k3stoken-"):
                found.add(int(folder.name))
    return found


def watch_holders(host, *, end_at_once=False):
    """Returns a function that gives the ids of all that a folder host has started. Such hosts share one /proc."""
    log = host.path("/run/holders")
    log.touch()
    then = "" if end_at_once else f'exec {shutil.which("sleep")} "$@"'
    host.write("/bin/sleep", f"#!/bin/sh\necho $$ >> {shlex.quote(str(log))}\n{then}\n", 0o755)
    return lambda: set(map(int, log.read_text().split()))
