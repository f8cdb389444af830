"""A run's failures so far. Workers are processes of their own, so they tell each other through a file."""

from __future__ import annotations

import contextlib
import json
import os
import typing as t

from ansible import constants

from ...module_utils._plans.plan import WHOLE_RUN


class Failure(t.NamedTuple):
    host: str
    title: str
    message: str
    chain: str


class Failures:
    def __init__(self, run: str) -> None:
        self._path = os.path.join(constants.DEFAULT_LOCAL_TMP, f"k3stoken-{run}-failures")

    def add(self, failure: Failure) -> None:
        with open(self._path, "ab", buffering=0) as file:
            file.write(json.dumps(failure).encode() + b"\n")

    def all(self) -> list[Failure]:
        with contextlib.suppress(FileNotFoundError), open(self._path, encoding="ascii") as file:
            return [Failure(*json.loads(line)) for line in file if line.endswith("\n")]
        return []

    def that_stop(self, chain: str = WHOLE_RUN) -> list[Failure]:
        return [failure for failure in self.all() if failure.chain in (WHOLE_RUN, chain)]
