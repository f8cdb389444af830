"""Which hosts keep the compiled core. Workers are processes of their own, so each host has a file that says so."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import time
import typing as t

from ansible import constants

# Longer than a server usually waits for its turn. After a killed run, the core is gone by then.
KEEP_SECONDS = 120


def any_recorded() -> bool:
    with contextlib.suppress(FileNotFoundError), os.scandir(_folder()) as entries:
        return any(entries)
    return False


def record(host: str, kept: t.Mapping[str, t.Any] | None) -> None:
    os.makedirs(_folder(), exist_ok=True)
    with open(_path(host), "w", encoding="ascii") as file:
        json.dump(kept, file)


def recorded(host: str) -> dict[str, t.Any] | None:
    """None also once the host has dropped the core by itself."""
    with contextlib.suppress(FileNotFoundError, ValueError), open(_path(host), encoding="ascii") as file:
        if time.time() - os.fstat(file.fileno()).st_mtime < KEEP_SECONDS:
            return t.cast("dict[str, t.Any] | None", json.load(file))
    return None


def forget(host: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(_path(host))


def _folder() -> str:
    return os.path.join(constants.DEFAULT_LOCAL_TMP, "k3stoken-kept-cores")


def _path(host: str) -> str:
    return os.path.join(_folder(), hashlib.sha256(host.encode()).hexdigest())
