"""After a run: fail the play if the job is not whole, and then say in plain text how it ended."""

from __future__ import annotations

import json
import typing as t

from ..module_utils._plans.final_check import RunScope, Verdict, check_membership
from ..module_utils._plans.phases import LAST_PHASE, PODS_PHASE
from ..module_utils._plans.plan import WHOLE_RUN
from ..plugin_utils._fleet.fleet_action import FleetAction, Result
from ..plugin_utils._fleet.run_results import Failure, RunResults
from ..plugin_utils._progress import next_step, print_lines, send_event

_FAILURES_SHOWN = 10


class ActionModule(FleetAction):
    _requires_connection = False

    def act(self, args: dict[str, t.Any]) -> Result:
        planned = self.task_vars.get("__k3stoken", {})
        if planned.get("failed") or planned.get("questions"):
            return self._end([], ["Nothing was changed.", str(planned.get("msg", "The error above stopped the plan."))])
        results = RunResults(self.task_list["run"])
        failures = results.failures() or self._unnoted(results)
        verdict = self._judge(results, failures)
        stops = [failure for failure in failures if failure.failure_scope == WHOLE_RUN]
        is_through = not stops or self._comes_after_the_change(stops[0])
        left_over = verdict.failures if is_through else []
        if args["part"] == "verdict":
            # The other failures have failed their own hosts, and hold no other back.
            causes = _described([failure for failure in failures if stops or failure.ignored]) + left_over
            return {"failed": True, "msg": "\n".join(causes)} if causes else {}
        lines = (
            self.task_list["summary"] + results.notes() + verdict.notes
            if is_through and not self._task.check_mode
            else []
        )
        restarts_pods = any(task["phase"] == PODS_PHASE for task in self.task_list["tasks"])
        advice = next_step(self.task_vars["__k3stoken_job"], is_through=is_through, restarts_pods=restarts_pods)
        return self._end(lines, _described(failures) + left_over + ([advice] if failures else []))

    def _comes_after_the_change(self, failure: Failure) -> bool:
        aftermath = self.task_list["aftermath"]
        if aftermath is None:
            return failure.phase in (LAST_PHASE, PODS_PHASE)
        return any(title.lower() in failure.title.lower() for title in aftermath)  # A turn may join several titles.

    def _unnoted(self, results: RunResults) -> list[Failure]:
        """Each turn checks the one before it, which leaves the last."""
        tasks = self.task_list["tasks"]
        absent = tasks[-1]["hosts"].keys() - results.finished_hosts(len(tasks) - 1) if tasks else ()
        return [
            Failure(host, tasks[-1]["title"], "Its task did not run to its end.", WHOLE_RUN, tasks[-1]["phase"], False)
            for host in absent
        ]

    def _judge(self, results: RunResults, failures: list[Failure]) -> Verdict:
        scope: RunScope | None = json.loads(self.task_list["scope"])
        if not scope or self._task.check_mode:
            return Verdict([], [])
        return check_membership(
            scope, results.membership() or scope["membership"], {failure.host for failure in failures}
        )

    def _end(self, lines: list[str], causes: list[str]) -> Result:
        has_lost_hosts = len(self.task_vars["ansible_play_hosts"]) < len(self.task_vars["ansible_play_hosts_all"])
        send_event({"event": "finished", "failed": bool(causes) or has_lost_hosts})
        print_lines(lines)
        print_lines(causes, failure=True)
        return {"msg": lines + causes}


def _described(failures: list[Failure]) -> list[str]:
    lines = [f"{failure.host}: {failure.title}: {failure.message}" for failure in failures[:_FAILURES_SHOWN]]
    others = list(dict.fromkeys(failure.host for failure in failures[_FAILURES_SHOWN:]))
    return lines + ([f"These failed too: {', '.join(others)}."] if others else [])
