"""After a run: fail the play if the job is not whole, and then say in plain text how it ended."""

from __future__ import annotations

import json
import typing as t

from ..module_utils._plans.phases import LAST_PHASE, PODS_PHASE
from ..module_utils._plans.plan import WHOLE_RUN
from ..module_utils._plans.verdict import Scope, Verdict, judge
from ..plugin_utils._fleet.action import FleetAction, Result
from ..plugin_utils._fleet.log import Failure, Log
from ..plugin_utils._progress import next_step, say, tell

_FAILURES_SHOWN = 10


class ActionModule(FleetAction):
    _requires_connection = False

    def act(self, args: dict[str, t.Any]) -> Result:
        planned = self.task_vars.get("__k3stoken", {})
        if planned.get("failed") or planned.get("questions"):
            return self._end([], ["Nothing was changed.", str(planned.get("msg", "The error above stopped the plan."))])
        log = Log(self.script["run"])
        failures = log.failures() or self._unnoted(log)
        verdict = self._judge(log, failures)
        stops = [failure for failure in failures if failure.chain == WHOLE_RUN]
        is_through = not stops or self._comes_after_the_change(stops[0])
        left_over = verdict.failures if is_through else []
        if args["part"] == "verdict":
            # The other failures have failed their own hosts, and hold no other back.
            causes = _described([failure for failure in failures if stops or failure.ignored]) + left_over
            return {"failed": True, "msg": "\n".join(causes)} if causes else {}
        lines = self.script["summary"] + log.notes() + verdict.notes if is_through and not self._task.check_mode else []
        restarts_pods = any(turn["phase"] == PODS_PHASE for turn in self.script["turns"])
        advice = next_step(self.task_vars["__k3stoken_job"], is_through=is_through, restarts_pods=restarts_pods)
        return self._end(lines, _described(failures) + left_over + ([advice] if failures else []))

    def _comes_after_the_change(self, failure: Failure) -> bool:
        aftermath = self.script["aftermath"]
        if aftermath is None:
            return failure.phase in (LAST_PHASE, PODS_PHASE)
        return any(title.lower() in failure.title.lower() for title in aftermath)  # A turn may join several titles.

    def _unnoted(self, log: Log) -> list[Failure]:
        """Each turn checks the one before it, which leaves the last."""
        turns = self.script["turns"]
        absent = turns[-1]["hosts"].keys() - log.takers(len(turns) - 1) if turns else ()
        return [
            Failure(host, turns[-1]["title"], "Its task did not run to its end.", WHOLE_RUN, turns[-1]["phase"], False)
            for host in absent
        ]

    def _judge(self, log: Log, failures: list[Failure]) -> Verdict:
        scope: Scope | None = json.loads(self.script["scope"])
        if not scope or self._task.check_mode:
            return Verdict([], [])
        return judge(scope, log.roll() or scope["roll"], {failure.host for failure in failures})

    def _end(self, lines: list[str], causes: list[str]) -> Result:
        has_lost_hosts = len(self.task_vars["ansible_play_hosts"]) < len(self.task_vars["ansible_play_hosts_all"])
        tell({"event": "finished", "failed": bool(causes) or has_lost_hosts})
        say(lines)
        say(causes, failure=True)
        return {"msg": lines + causes}


def _described(failures: list[Failure]) -> list[str]:
    lines = [f"{failure.host}: {failure.title}: {failure.message}" for failure in failures[:_FAILURES_SHOWN]]
    others = list(dict.fromkeys(failure.host for failure in failures[_FAILURES_SHOWN:]))
    return lines + ([f"These failed too: {', '.join(others)}."] if others else [])
