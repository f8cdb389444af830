"""Do this host's part of a task, unless an earlier failure stands in the way."""

from __future__ import annotations

import json
import typing as t

from ..module_utils._errors import K3sTokenError
from ..module_utils._plans.plan import OWN_HOST, WHOLE_RUN, FailureScope
from ..plugin_utils._fleet.fleet_action import FleetAction, Result, has_failed
from ..plugin_utils._fleet.run_results import Failure, RunResults
from ..plugin_utils._fleet.task_list import HostSteps, Task
from ..plugin_utils._fleet.write_stores import StoreStage, store_tokens


class ActionModule(FleetAction):
    def act(self, args: dict[str, t.Any]) -> Result:
        self._number = int(self.task_vars["__k3stoken_number"])
        self._planned: Task = self.task_list["tasks"][self._number]
        if self.host not in self._planned["hosts"]:
            return {"skipped": True}
        self._results = RunResults(self.task_list["run"])
        self._secrets: dict[str, str] = self.task_vars["__k3stoken"]["secrets"]
        self._own: HostSteps = self._planned["host_steps"][self._planned["hosts"][self.host]]
        self._target = self._planned["delegates"].get(self.host, self.host)
        if self._number and not self._has_finished(self._number - 1) and not self._results.stopping_failures():
            message = "The task before this one did not run to its end. Fix the error above, and run again."
            self._record_failure({"failed": True, "msg": message}, self._planned["title"], WHOLE_RUN)
        result = self._as_agent() if self._planned["of_agents"] else self._as_server()
        self._results.record_finished(self._number, self.host)
        return result

    def _has_finished(self, number: int) -> bool:
        """A task can fail outside its action, as on a variable that is not defined, and so record nothing."""
        task, finished_hosts = self.task_list["tasks"][number], self._results.finished_hosts(number)
        return bool(finished_hosts) if task["of_agents"] else finished_hosts >= task["hosts"].keys()

    def _as_server(self) -> Result:
        self.sources = self.task_vars["__k3stoken"]["sources"]
        task, own = self._planned, self._own
        stops = self._results.stopping_failures(own["failure_scope"])
        if stops and all(failure.failure_scope != WHOLE_RUN for failure in stops):
            result = self._watched(lambda: {"failed": True, "msg": "Not tried, since an earlier server failed."})
        elif stops:
            result = {"skipped": True}
        elif stage := task["store"]:
            result = self.watched("the store", own["awaited"], lambda: self._store(stage), self._number)
        else:
            result = self._watched(lambda: self._do(own["steps"] + own["cleanup"]))
        self._record_failure(result, task["title"], own["failure_scope"])
        for note in result.pop("notes", []):
            self._results.add_note(note)
        if "answer" in result:
            self._results.keep_membership(result.pop("answer"))
        if (stops or has_failed(result)) and not result.get("unreachable"):
            for step in own["cleanup"]:  # Each alone, so that none holds up the next.
                cleaned = self._do([step])
                self._record_failure(cleaned, "Clean up", WHOLE_RUN)
                result = result if has_failed(result) else cleaned
        return result

    def _as_agent(self) -> Result:
        task_list = self.task_list
        if self.host in task_list["refused_hosts"]:
            result = self._watched(lambda: {"failed": True, "msg": task_list["refused_hosts"][self.host]})
            self._record_failure(result, "Refused", OWN_HOST)
            return result
        if self._results.stopping_failures():
            return {"skipped": True}
        if any(failure.host == self.host for failure in self._results.failures()):
            failed = {"failed": True, "msg": "Not waited for, since its restart failed."}
            return {**self._watched(lambda: failed), "recorded": True}
        result = self._watched(lambda: self._do(self._own["steps"]))
        if result.get("unreachable"):
            result["msg"] = f"{result['msg']}\n{task_list['unreachable_advice']}".strip()
        self._record_failure(
            result, self._planned["title"], OWN_HOST if result.get("unreachable") else self._own["failure_scope"]
        )
        return result

    def _watched(self, action: t.Callable[[], Result]) -> Result:
        last = self._target != self.host or self.host not in self._planned["staying"]
        return self.watched(self._target, self._own["awaited"], action, self._number, last=last)

    def _do(self, steps: list[str]) -> Result:
        job, secrets, needs = self.job(self._target), self._secrets, self._own["needs"]
        if not secrets.keys() >= set(needs):
            secrets = {**secrets, **job.own_secrets()}
        sent = {name: secrets[name] for name in needs if name in secrets}
        last = self._target == self.host and self.host not in self._planned["staying"]
        return self.run_steps(job, self.task_list["run"], list(map(json.loads, steps)), sent, last=last)

    def _store(self, stage: StoreStage) -> Result:
        tokens = self.task_list["pending"] if stage == "pending" else self.task_list["exported"]
        given, ca_hash = self.job().variables, self.task_list["ca_hash"]
        try:
            written = store_tokens(given, self._task, self.task_vars, stage, tokens, self._secrets, ca_hash=ca_hash)
        except K3sTokenError as error:
            return {"failed": True, "msg": str(error)}
        changed = any(self.task_list["changes"] if each.changed is None else each.changed for each in written)
        return {"changed": changed, "msg": "; ".join(each.message for each in written)} if written else {}

    def _record_failure(self, result: Result, title: str, failure_scope: FailureScope) -> None:
        if has_failed(result):
            ignored = self.host in self._planned["staying"]
            self._results.add(
                Failure(self._target, title, str(result.get("msg")), failure_scope, self._planned["phase"], ignored)
            )
            result["recorded"] = True  # For the summary, so the kubectl plugin need not print it twice.
