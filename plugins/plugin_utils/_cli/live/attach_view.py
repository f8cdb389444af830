"""Whether a playbook is watched live, and what its process needs for that."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import subprocess
import typing as t

from ..._live_events import MARK_VARIABLE
from ..console import Console, Signalled


class Watch(t.NamedTuple):
    environment: dict[str, str]
    streams: dict[str, int]  # For Popen.


@contextlib.contextmanager
def watching(console: Console, *, quiet: bool) -> t.Iterator[Watch]:
    """Elsewhere than on a terminal, the playbook prints its plain lines itself."""
    environment = console.environment
    is_plain = environment.get("NO_COLOR") or environment.get("TERM", "dumb") in ("dumb", "unknown", "")
    if quiet or is_plain or not console.out.isatty() or not importlib.util.find_spec("rich"):
        yield Watch({}, {"stdout": subprocess.DEVNULL} if quiet else {})
        return
    from .view import View

    mark, (read_end, write_end) = f"@{os.urandom(8).hex()}@", os.pipe()
    with open(read_end, "rb", buffering=0) as source, open(write_end, "wb"):
        view = View(source, console.out, mark)
        view.start()
        try:
            yield Watch(
                {MARK_VARIABLE: mark, "ANSIBLE_FORCE_COLOR": "0"},
                {"stdout": write_end, **({"stderr": write_end} if console.err.isatty() else {})},
            )
        except Signalled:
            view.finish("cut")
            raise
        finally:
            view.finish("failed")
