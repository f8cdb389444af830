"""Plan a job from the hosts' surveys and replies, and show the plan. A result that holds secrets hides itself."""

from __future__ import annotations

import json
import multiprocessing
import os
import typing as t

from ansible import constants
from ansible.errors import AnsibleError

from ..module_utils._clock import Clock
from ..module_utils._errors import RefusedError
from ..module_utils._plans.host_questions import Questions, Reply
from ..module_utils._plans.plan import Plan
from ..module_utils._runs.run_owner import RunOwner
from ..module_utils._steps.shared_steps import FetchServerTokens
from ..plugin_utils._fleet.confirmation import check_confirmation
from ..plugin_utils._fleet.fleet_action import FleetAction, Result
from ..plugin_utils._fleet.job import PlanInputs
from ..plugin_utils._fleet.surveys import Surveys
from ..plugin_utils._fleet.task_list import TaskList, task_list_of
from ..plugin_utils._fleet.write_stores import store_tokens
from ..plugin_utils._progress_output import print_lines, send_event, waiting


class ActionModule(FleetAction):
    _requires_connection = False

    def act(self, args: dict[str, t.Any]) -> Result:
        earlier = self.task_vars["__k3stoken"] if args.get("again") else {"replies": {}, "revealed": {}}
        replies, revealed = dict(earlier["replies"]), dict(earlier["revealed"])
        for result in self.task_vars["__k3stoken_asked"]["results"] if args.get("again") else []:
            replies[result["key"]] = result["reply"]
            revealed.update(result["revealed"])
        questions = Questions({key: Reply(*reply) for key, reply in replies.items()})
        check = self._task.check_mode
        try:
            with waiting("the plan"):
                surveys = Surveys.of_play(self.task_vars, self._task.get_play().hosts)
                self.sources = surveys.sources()
                plan, secrets = self._plan(surveys, questions, revealed)
        except AnsibleError as error:
            return {"failed": True, "msg": str(error)}
        if questions.open:
            asked = [
                {"key": key, "host": host, "step": json.dumps(step.as_data())}
                for key, (host, step) in questions.open.items()
            ]
            return {"questions": asked, "replies": replies, "revealed": revealed, "_ansible_no_log": True}
        if plan.refusals:
            return {"failed": True, "msg": "\n".join(plan.refusals)}
        reached = surveys.reached
        task_list = task_list_of(plan, [h for h in self.task_vars["ansible_play_batch"] if h in reached], check=check)
        print_lines(self.worded(plan.lines))
        check_confirmation(plan.confirmation, self.job().variables, self.task_vars, check=check)
        _send_outline(task_list)
        result = {"questions": [], "task_list": task_list, "sources": dict(self.sources), "msg": plan.lines}
        if check:
            return {**result, "secrets": {}, "changed": task_list["changes"]}
        return {**result, "secrets": secrets, "_ansible_no_log": True}

    def _plan(
        self, surveys: Surveys, questions: Questions, revealed: t.Mapping[str, str]
    ) -> tuple[Plan, dict[str, str]]:
        job, check = self.job(), self._task.check_mode
        job.variables.check_all()
        parent = multiprocessing.parent_process()  # This worker lasts for only one task.
        pid, given = (parent and parent.pid) or os.getpid(), job.variables
        owner = RunOwner(Clock(), pid, given["take_over"], given["timeout"], int(self.task_vars["ansible_forks"]))
        plan, made = job.plan(
            surveys, owner, questions, PlanInputs(None if check else constants.DEFAULT_LOCAL_TMP, revealed)
        )
        if plan.exported:
            store_tokens(job.variables, self._task, self.task_vars, "check", plan.exported, made, ca_hash=plan.ca_hash)
        for host, names in {} if check or questions.open else plan.holders.items():
            problem = questions.ask(host, FetchServerTokens(names)).problem
            if problem:
                raise RefusedError(f"{host} did not give the secrets that other hosts need", problem)
        return plan, {**revealed, **made}


def _send_outline(task_list: TaskList) -> None:
    tasks = task_list["tasks"]
    of_servers = (task for task in tasks if not task["of_agents"] and not task["store"])
    servers = (task["delegates"].get(host, host) for task in of_servers for host in task["hosts"])
    send_event(
        {
            "event": "planned",
            "phases": [task["phase"] for task in tasks],
            "servers": list(dict.fromkeys(servers)),
            "agents": len({host for task in tasks if task["of_agents"] for host in task["hosts"]}),
        }
    )
