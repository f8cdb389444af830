"""The shell command that puts a sqlite snapshot in place of a stopped server's datastore."""

from __future__ import annotations

import os
import re
import shlex
import zipfile

from .read_snapshot import datastore_in, is_zipped


def sqlite_restore(path: str, data_dir: str) -> str:
    """The live database is touched only once the copy is whole. k3s restores passwd, which would be too new."""
    return " && ".join(
        [
            shlex.join(["cd", f"{data_dir}/server"]),
            "mkdir -m 700 db-restored db-before-restore",
            *(f"{shlex.join(read)} > db-restored/state.db{ending}" for ending, read in _readers(path).items()),
            "mkdir -p db && touch db/state.db cred/passwd",  # They may be what was lost.
            "mv db/state.db* cred/passwd db-before-restore/",
            "mv db-restored/* db/",
            "rmdir db-restored",
        ]
    )


def _readers(path: str) -> dict[str, list[str]]:
    if not is_zipped(path):
        return {ending: ["cat", path + ending] for ending in ("", "-wal") if os.path.exists(path + ending)}
    with zipfile.ZipFile(path) as archive:
        # unzip takes a name for a pattern, or for an option.
        return {
            ending: ["unzip", "-p", path, re.sub(r"[\\*?[]|^-", r"\\\g<0>", member.filename)]
            for ending, member in datastore_in(archive).items()
        }
