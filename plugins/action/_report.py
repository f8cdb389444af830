"""After a run: fail the play if the job is not whole, and then say in plain text how it ended."""

from __future__ import annotations

import json
import typing as t

from ..module_utils._plans.verdict import Scope, Verdict, judge
from ..plugin_utils._fleet.action import FleetAction, Result
from ..plugin_utils._fleet.log import Failure, Log
from ..plugin_utils._inventory import is_run_by_name
from ..plugin_utils._progress import BY_PLUGIN, say, tell

_FAILURES_SHOWN = 10


class ActionModule(FleetAction):
    _requires_connection = False

    def act(self, args: dict[str, t.Any]) -> Result:
        planned = self.task_vars.get("__k3stoken", {})
        if planned.get("failed") or planned.get("questions"):
            return self._end([], ["Nothing was changed.", str(planned.get("msg", "The error above stopped the plan."))])
        log = Log(self.script["run"])
        failures = log.failures()
        verdict = self._judge(log, failures)
        stopped = bool(log.that_stop())
        if args["part"] == "verdict":
            # The other failures have failed their own hosts, and hold no other back.
            unseen = [failure for failure in failures if stopped or failure.ignored]
            causes = _described(unseen) + ([] if stopped else verdict.failures)
            return {"failed": True, "msg": "\n".join(causes)} if causes else {}
        if stopped:
            return self._end([], [*_described(failures), self._next_step()])
        lines = [] if self._task.check_mode else self.script["summary"] + verdict.notes
        return self._end(lines, _described(failures) + verdict.failures + ([self._next_step()] if failures else []))

    def _judge(self, log: Log, failures: list[Failure]) -> Verdict:
        scope: Scope | None = json.loads(self.script["scope"])
        if not scope or self._task.check_mode:
            return Verdict([], [])
        return judge(scope, log.roll() or scope["roll"], {failure.host for failure in failures})

    def _end(self, lines: list[str], causes: list[str]) -> Result:
        tell({"event": "finished", "failed": bool(causes)})
        say(lines)
        say(causes, failure=True)
        return {"msg": lines + causes}

    def _next_step(self) -> str:
        job = self.task_vars["__k3stoken_job"]
        command = f"`kubectl k3stoken {job}`" if BY_PLUGIN else f"`ansible-playbook k3stoken.fleet.{job}`"
        again = f"{command} again, with the same options" if is_run_by_name() else "the same playbook again"
        return f"Next: mend that, then run {again}. It goes on from where this run stopped."


def _described(failures: list[Failure]) -> list[str]:
    lines = [f"{failure.host}: {failure.title}: {failure.message}" for failure in failures[:_FAILURES_SHOWN]]
    others = list(dict.fromkeys(failure.host for failure in failures[_FAILURES_SHOWN:]))
    return lines + ([f"These failed too: {', '.join(others)}."] if others else [])
