"""After a run: fail the play if the job is not whole, and then say in plain text how it ended."""

from __future__ import annotations

import json
import typing as t

from ..module_utils._advised_commands import SYNC
from ..module_utils._facts.old_pods import RESTART_COMMAND
from ..module_utils._plans.final_check import RunScope, Verdict, check_membership
from ..module_utils._plans.plan import WHOLE_RUN
from ..module_utils._steps.phases import Phase
from ..plugin_utils._fleet.fleet_action import FleetAction, Result
from ..plugin_utils._fleet.run_results import Failure, RunResults
from ..plugin_utils._play_hosts import is_run_by_name
from ..plugin_utils._progress_output import print_lines, send_event

_FAILURES_SHOWN = 10


class ActionModule(FleetAction):
    _requires_connection = False

    def act(self, args: dict[str, t.Any]) -> Result:
        planned = self.task_vars.get("__k3stoken", {})
        if planned.get("failed") or planned.get("questions"):
            return self._end([], ["Nothing was changed.", str(planned.get("msg", "The error above stopped the plan."))])
        results = RunResults(self.task_list["run"])
        failures = results.failures() or self._unrecorded_failures(results)
        verdict = self._verdict(results, failures)
        stops = [failure for failure in failures if failure.failure_scope == WHOLE_RUN]
        is_done = not stops or self._comes_after_the_change(stops[0])
        left_over = verdict.failures if is_done else []
        if args["part"] == "verdict":
            # The other failures have failed their own hosts, and hold no other back.
            causes = _described([failure for failure in failures if stops or failure.ignored]) + left_over
            return {"failed": True, "msg": "\n".join(causes)} if causes else {}
        lines = (
            self.task_list["summary"] + results.notes() + verdict.notes if is_done and not self._task.check_mode else []
        )
        restarts_pods = any(task["phase"] == Phase.PODS.value for task in self.task_list["tasks"])
        advice = self._next_step(is_done=is_done, restarts_pods=restarts_pods)
        return self._end(lines, _described(failures) + left_over + ([advice] if failures else []))

    def _next_step(self, *, is_done: bool, restarts_pods: bool) -> str:
        if is_done and self.job().is_finished_by_sync():
            sync = RESTART_COMMAND if restarts_pods else SYNC
            return f"Next: fix that. Then finish what is left with: {sync}"
        program = self.wording.program(self.task_vars["__k3stoken_job"])
        again = f"`{program}` again, with the same options" if is_run_by_name() else "the same playbook again"
        return f"Next: fix that, then run {again}. It goes on from where this run stopped."

    def _comes_after_the_change(self, failure: Failure) -> bool:
        titles_after_done = self.task_list["titles_after_done"]
        if titles_after_done is None:
            return failure.phase in (Phase.VERIFY.value, Phase.PODS.value)
        return any(
            title.lower() in failure.title.lower() for title in titles_after_done
        )  # A task may join several titles.

    def _unrecorded_failures(self, results: RunResults) -> list[Failure]:
        """Each task checks that the task before it has finished. This checks the last task."""
        tasks = self.task_list["tasks"]
        absent = tasks[-1]["hosts"].keys() - results.finished_hosts(len(tasks) - 1) if tasks else ()
        return [
            Failure(host, tasks[-1]["title"], "Its task did not run to its end.", WHOLE_RUN, tasks[-1]["phase"], False)
            for host in absent
        ]

    def _verdict(self, results: RunResults, failures: list[Failure]) -> Verdict:
        scope: RunScope | None = json.loads(self.task_list["scope"])
        if not scope or self._task.check_mode:
            return Verdict([], [])
        return check_membership(
            scope, results.membership() or scope["membership"], {failure.host for failure in failures}
        )

    def _end(self, lines: list[str], causes: list[str]) -> Result:
        lines, causes = self.worded(lines), self.worded(causes)
        has_lost_hosts = len(self.task_vars["ansible_play_hosts"]) < len(self.task_vars["ansible_play_hosts_all"])
        send_event({"event": "finished", "failed": bool(causes) or has_lost_hosts})
        print_lines(lines)
        print_lines(causes, failure=True)
        return {"msg": lines + causes}


def _described(failures: list[Failure]) -> list[str]:
    lines = [f"{failure.host}: {failure.title}: {failure.message}" for failure in failures[:_FAILURES_SHOWN]]
    others = list(dict.fromkeys(failure.host for failure in failures[_FAILURES_SHOWN:]))
    return lines + ([f"These failed too: {', '.join(others)}."] if others else [])
