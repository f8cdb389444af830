# Copyright (c) the k3stoken authors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: _steps
type: stdout
short_description: One line for each step and host (private)
version_added: 0.1.0
author: k3stoken authors (!UNKNOWN)
description: How C(kubectl k3stoken) shows the collection's playbooks.
"""

import os
import typing as t

from ansible.plugins.callback import CallbackBase

from ..module_utils._printable_text import printable
from ..plugin_utils._live_events import MARK_VARIABLE
from ..plugin_utils._text_layout import progress_line

_SPEAK_FOR_THEMSELVES = ("k3stoken.fleet._plan", "k3stoken.fleet._report")
_ALL_LOST = "No host answers any more. Once they do, run the same command again: it goes on, and releases the lock."


class CallbackModule(CallbackBase):  # type: ignore[misc]
    CALLBACK_VERSION = 2.0
    CALLBACK_TYPE = "stdout"
    CALLBACK_NAME = "k3stoken.fleet._steps"

    def __init__(self) -> None:
        super().__init__()
        self._unprinted: list[str] = []  # For the summary to print. That task needs a host that is still in the play.

    def v2_runner_on_ok(self, result: t.Any) -> None:
        host, task, data = _parts(result)
        self._handle_warnings(data)
        if task.action in _SPEAK_FOR_THEMSELVES:
            self._unprinted = [] if task.args.get("part") == "summary" else self._unprinted
            return
        if isinstance(data.get("msg"), list):
            self._show(data["msg"])
        elif task.action.startswith("k3stoken.fleet.") and data.get("msg") and not self._is_shown_live():
            self._show([progress_line(host, task.name, data["msg"])])

    def v2_runner_on_failed(self, result: t.Any, ignore_errors: bool = False) -> None:
        host, task, data = _parts(result)
        if task.action in _SPEAK_FOR_THEMSELVES and task.args.get("part") != "summary":
            return
        message = str(data.get("msg", "Its output is hidden, since it may hold a token."))
        text = f"{task.name}:\n{message}" if task.run_once else progress_line(host, task.name, f"FAILED: {message}")
        if data.get("recorded") and (ignore_errors or self._is_shown_live()):
            self._unprinted += text.splitlines()
        else:
            self._show(text.splitlines(), color="red", stderr=True)

    def v2_playbook_on_stats(self, stats: object) -> None:
        if self._unprinted:
            self._show([*self._unprinted, _ALL_LOST], color="red", stderr=True)

    def v2_runner_on_unreachable(self, result: t.Any) -> None:
        self.v2_runner_on_failed(result)

    def _is_shown_live(self) -> bool:
        return MARK_VARIABLE in os.environ and not self._display.verbosity

    def _show(self, lines: t.Iterable[str], **style: t.Any) -> None:
        for line in lines:
            self._display.display(printable(line), **style)


def _parts(result: t.Any) -> tuple[str, t.Any, dict[str, t.Any]]:
    if hasattr(result, "task"):
        return result.host.get_name(), result.task, result.result
    return result._host.get_name(), result._task, result._result  # ansible-core 2.18
