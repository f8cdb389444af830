"""What has come of a run so far. Workers are processes of their own, so they share it through files."""

from __future__ import annotations

import contextlib
import json
import os
import typing as t

from ansible import constants

from ...module_utils._facts.survey import Membership
from ...module_utils._facts.typed_data import parse
from ...module_utils._plans.plan import WHOLE_RUN, FailureScope


class Failure(t.NamedTuple):
    host: str
    title: str
    message: str
    failure_scope: FailureScope
    phase: str
    ignored: bool  # By Ansible, so that its host stayed in the play.


class RunResults:
    def __init__(self, run: str) -> None:
        self._path = os.path.join(constants.DEFAULT_LOCAL_TMP, f"k3stoken-{run}-failures")
        self._membership_path = os.path.join(constants.DEFAULT_LOCAL_TMP, f"k3stoken-{run}-membership")
        self._notes_path = os.path.join(constants.DEFAULT_LOCAL_TMP, f"k3stoken-{run}-notes")
        self._task_stem = os.path.join(constants.DEFAULT_LOCAL_TMP, f"k3stoken-{run}-task")

    def record_finished(self, number: int, host: str) -> None:
        _append(f"{self._task_stem}{number}", host)

    def finished_hosts(self, number: int) -> set[str]:
        return set(_items(f"{self._task_stem}{number}"))

    def add(self, failure: Failure) -> None:
        _append(self._path, failure)

    def failures(self) -> list[Failure]:
        return [Failure(*item) for item in _items(self._path)]

    def add_note(self, note: str) -> None:
        _append(self._notes_path, note)

    def notes(self) -> list[str]:
        return _items(self._notes_path)

    def stopping_failures(self, failure_scope: FailureScope = WHOLE_RUN) -> list[Failure]:
        return [failure for failure in self.failures() if failure.failure_scope in (WHOLE_RUN, failure_scope)]

    def keep_membership(self, membership: object) -> None:
        with open(self._membership_path, "w", encoding="ascii") as file:
            json.dump(membership, file)

    def membership(self) -> Membership | None:
        with contextlib.suppress(FileNotFoundError), open(self._membership_path, encoding="ascii") as file:
            return parse(Membership, json.load(file))
        return None


def _append(path: str, item: object) -> None:
    with open(path, "ab", buffering=0) as file:
        file.write(json.dumps(item).encode() + b"\n")


def _items(path: str) -> list[t.Any]:
    with contextlib.suppress(FileNotFoundError), open(path, encoding="ascii") as file:
        return [json.loads(line) for line in file if line.endswith("\n")]
    return []
