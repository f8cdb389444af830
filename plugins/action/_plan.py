"""Plan a job from the hosts' surveys and replies. The result holds secrets: run it under no_log."""

from __future__ import annotations

import json
import multiprocessing
import os
import typing as t

from ansible import constants
from ansible.errors import AnsibleError

from ..module_utils._clock import Clock
from ..module_utils._errors import K3sTokenError, RefusedError
from ..module_utils._facts.steps import Reveal
from ..module_utils._plans.inquiry import Inquiry, Reply
from ..module_utils._plans.plan import Plan
from ..module_utils._runs.holder import Caller
from ..plugin_utils._fleet.action import FleetAction, Result
from ..plugin_utils._fleet.script import script_of
from ..plugin_utils._fleet.store import store_tokens
from ..plugin_utils._fleet.surveys import Surveys


class ActionModule(FleetAction):
    _requires_connection = False

    def act(self, args: dict[str, t.Any]) -> Result:
        earlier = self.task_vars["__k3stoken"] if args.get("again") else {"replies": {}, "revealed": {}}
        replies, revealed = dict(earlier["replies"]), dict(earlier["revealed"])
        for result in self.task_vars["__k3stoken_asked"]["results"] if args.get("again") else []:
            replies[result["key"]] = result["reply"]
            revealed.update(result["revealed"])
        inquiry = Inquiry({key: Reply(*reply) for key, reply in replies.items()})
        in_play = [self.host]
        try:
            surveys = Surveys.of_play(self.task_vars, self._task.get_play().hosts)
            in_play, self.sources = list(surveys.reached), surveys.sources()
            plan, secrets = self._plan(surveys, inquiry, revealed)
        except (K3sTokenError, AnsibleError) as error:  # This task's own failure would be hidden.
            plan, secrets = Plan("", refusals=[str(error)]), {}
        questions = [
            {"key": key, "host": host, "step": json.dumps(step.as_data())} for key, (host, step) in inquiry.open.items()
        ]
        script = script_of(plan, in_play, check=self._task.check_mode)
        return {
            "script": script,
            "secrets": secrets,
            "sources": dict(self.sources),
            "questions": questions,
            "replies": replies,
            "revealed": revealed,
        }

    def _plan(self, surveys: Surveys, inquiry: Inquiry, revealed: t.Mapping[str, str]) -> tuple[Plan, dict[str, str]]:
        job, check = self.job(), self._task.check_mode
        job.variables.check_all()
        parent = multiprocessing.parent_process()  # This worker lasts for only one task.
        caller = Caller(
            Clock(), (parent and parent.pid) or os.getpid(), job.variables["take_over"], job.variables["timeout"]
        )
        plan, made = job.plan(surveys, caller, inquiry, None if check else constants.DEFAULT_LOCAL_TMP)
        if plan.exported:
            store_tokens(job.variables, self._task, self.task_vars, "check", plan.exported, made)
        for host, names in {} if check or inquiry.open else plan.holders.items():
            problem = inquiry.ask(host, Reveal(names)).problem
            if problem:
                raise RefusedError(f"{host} did not give the secrets that other hosts need", problem)
        return plan, {**revealed, **made}
