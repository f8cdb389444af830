"""Which hosts keep the compiled core. Workers are processes of their own, so each host has a file that says so."""

from __future__ import annotations

import contextlib
import json
import os
import time
import typing as t
import urllib.parse

from ansible import constants

# Longer than a server usually waits for its turn. After a killed run, the core is gone by then.
KEEP_SECONDS = 120
# After a refusal, one task visits these hosts in turn. In a larger fleet, the others get the sources at each call.
MOST_HOSTS = 25


def recorded_hosts() -> list[str]:
    with contextlib.suppress(FileNotFoundError):
        return sorted(map(urllib.parse.unquote, os.listdir(_folder())))
    return []


def record(host: str, kept: t.Mapping[str, t.Any]) -> None:
    os.makedirs(_folder(), exist_ok=True)
    with open(_path(host), "w", encoding="ascii") as file:
        json.dump(kept, file)


def take(host: str) -> dict[str, t.Any] | None:
    """Removes the record. None if there is none, or if the host has dropped the core by now."""
    with contextlib.suppress(FileNotFoundError, ValueError), open(_path(host), encoding="ascii") as file:
        os.unlink(file.name)
        if time.time() - os.fstat(file.fileno()).st_mtime < KEEP_SECONDS:
            return dict(json.load(file))
    return None


def _folder() -> str:
    return os.path.join(constants.DEFAULT_LOCAL_TMP, "k3stoken-kept-cores")


def _path(host: str) -> str:
    return os.path.join(_folder(), urllib.parse.quote(host, safe=""))
