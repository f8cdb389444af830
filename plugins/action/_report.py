"""Tell the plan before a run, and the verdict after it."""

from __future__ import annotations

import typing as t

from ..plugin_utils._fleet.action import FleetAction, Result
from ..plugin_utils._fleet.failures import Failures
from ..plugin_utils._fleet.script import Script


class ActionModule(FleetAction):
    _requires_connection = False

    def act(self, args: dict[str, t.Any]) -> Result:
        script: Script = self.task_vars["__k3stoken"]["script"]
        failures = Failures(script["run"])
        if args["part"] == "plan":
            changes = self._task.check_mode and script["changes"]
            return _failed(script["refusals"]) or {**_shown(script["lines"]), "changed": changes}
        if args["part"] == "summary":
            stops = [f"{failure.host}: {failure.title}: {failure.message}" for failure in failures.that_stop()]
            return _failed(stops) or _shown([] if self._task.check_mode else script["summary"])
        return _failed([failure.message for failure in failures.all() if failure.host == self.host]) or {
            "skipped": True
        }


def _failed(messages: list[str]) -> Result | None:
    return {"failed": True, "msg": "\n".join(messages)} if messages else None


def _shown(lines: list[str]) -> Result:
    return {"msg": lines, "_ansible_verbose_always": True} if lines else {}
