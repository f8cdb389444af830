"""Write a new admin kubeconfig where the user asks."""

from __future__ import annotations

import itertools
import os
import pathlib

from ...module_utils._errors import InputError
from ...module_utils._node.files_and_commands import Machine


def checked_destination(given: str) -> str:
    path = os.path.realpath(given)
    folder = os.path.dirname(path)
    is_file = os.path.isfile(path) or not (os.path.exists(path) or given.endswith("/"))
    if not is_file or not os.path.isdir(folder) or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(
            f"The kubeconfig cannot be written to {path}", "Name a file in a folder that you may write to."
        )
    return path


def write_kubeconfig(fetched: str, destination: str) -> tuple[bool, list[str]]:
    """A file that is there may hold other clusters' credentials, so it is kept. Returns (changed, notes)."""
    machine, source = Machine(), pathlib.Path(fetched)
    content, old = source.read_bytes(), machine.read(destination)
    source.unlink()
    notes = []
    if old and old != content:
        kept = next(path for n in itertools.count(1) if not os.path.lexists(path := f"{destination}.old-{n}"))
        machine.write(kept, old, mode=0o600)
        notes.append(f"What {destination} held before is in {kept}.")
    machine.write(destination, content, mode=0o600)
    return old != content, notes
