"""Tell the plan before a run, and the verdict after it."""

from __future__ import annotations

import json
import typing as t

from ..module_utils._plans.verdict import Scope, Verdict, judge
from ..plugin_utils._fleet.action import FleetAction, Result
from ..plugin_utils._fleet.log import Log


class ActionModule(FleetAction):
    _requires_connection = False

    def act(self, args: dict[str, t.Any]) -> Result:
        script, check = self.script, self._task.check_mode
        log = Log(script["run"])
        if args["part"] == "plan":
            return _failed(script["refusals"]) or {**_shown(script["lines"]), "changed": check and script["changes"]}
        if args["part"] == "summary":
            return {} if check else self._summary(log)
        return _failed([failure.message for failure in log.failures() if failure.host == self.host]) or {
            "skipped": True
        }

    def _summary(self, log: Log) -> Result:
        stops = [f"{failure.host}: {failure.title}: {failure.message}" for failure in log.that_stop()]
        scope: Scope | None = json.loads(self.script["scope"])
        verdict = Verdict([], [])
        if scope:
            verdict = judge(scope, log.roll() or scope["roll"], {failure.host for failure in log.failures()})
        lines = self.script["summary"] + verdict.notes
        return _failed(stops) or _failed(verdict.failures and lines + verdict.failures) or _shown(lines)


def _failed(messages: list[str]) -> Result | None:
    return {"failed": True, "msg": "\n".join(messages)} if messages else None


def _shown(lines: list[str]) -> Result:
    return {"msg": lines, "_ansible_verbose_always": True} if lines else {}
