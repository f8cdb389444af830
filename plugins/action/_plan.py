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
from ..module_utils._facts.steps import Reveal
from ..module_utils._plans.inquiry import Inquiry, Reply
from ..module_utils._plans.plan import Plan
from ..module_utils._runs.holder import Caller
from ..plugin_utils._fleet.action import FleetAction, Result
from ..plugin_utils._fleet.consent import check_consent
from ..plugin_utils._fleet.jobs import AtHand
from ..plugin_utils._fleet.script import Script, script_of
from ..plugin_utils._fleet.store import store_tokens
from ..plugin_utils._fleet.surveys import Surveys
from ..plugin_utils._progress import say, tell, waiting


class ActionModule(FleetAction):
    _requires_connection = False

    def act(self, args: dict[str, t.Any]) -> Result:
        earlier = self.task_vars["__k3stoken"] if args.get("again") else {"replies": {}, "revealed": {}}
        replies, revealed = dict(earlier["replies"]), dict(earlier["revealed"])
        for result in self.task_vars["__k3stoken_asked"]["results"] if args.get("again") else []:
            replies[result["key"]] = result["reply"]
            revealed.update(result["revealed"])
        inquiry = Inquiry({key: Reply(*reply) for key, reply in replies.items()})
        check = self._task.check_mode
        try:
            with waiting("the plan"):
                surveys = Surveys.of_play(self.task_vars, self._task.get_play().hosts)
                self.sources = surveys.sources()
                plan, secrets = self._plan(surveys, inquiry, revealed)
        except AnsibleError as error:
            return {"failed": True, "msg": str(error)}
        if inquiry.open:
            questions = [
                {"key": key, "host": host, "step": json.dumps(step.as_data())}
                for key, (host, step) in inquiry.open.items()
            ]
            return {"questions": questions, "replies": replies, "revealed": revealed, "_ansible_no_log": True}
        if plan.refusals:
            return {"failed": True, "msg": "\n".join(plan.refusals)}
        reached = surveys.reached
        script = script_of(plan, [h for h in self.task_vars["ansible_play_batch"] if h in reached], check=check)
        say(plan.lines)
        check_consent(plan.consent, self.job().variables, self.task_vars, check=check)
        _tell_outline(script)
        result = {"questions": [], "script": script, "sources": dict(self.sources), "msg": plan.lines}
        if check:
            return {**result, "secrets": {}, "changed": script["changes"]}
        return {**result, "secrets": secrets, "_ansible_no_log": True}

    def _plan(self, surveys: Surveys, inquiry: Inquiry, revealed: t.Mapping[str, str]) -> tuple[Plan, dict[str, str]]:
        job, check = self.job(), self._task.check_mode
        job.variables.check_all()
        parent = multiprocessing.parent_process()  # This worker lasts for only one task.
        caller = Caller(
            Clock(), (parent and parent.pid) or os.getpid(), job.variables["take_over"], job.variables["timeout"]
        )
        plan, made = job.plan(
            surveys, caller, inquiry, AtHand(None if check else constants.DEFAULT_LOCAL_TMP, revealed)
        )
        if plan.exported:
            store_tokens(job.variables, self._task, self.task_vars, "check", plan.exported, made, ca_hash=plan.ca_hash)
        for host, names in {} if check or inquiry.open else plan.holders.items():
            problem = inquiry.ask(host, Reveal(names)).problem
            if problem:
                raise RefusedError(f"{host} did not give the secrets that other hosts need", problem)
        return plan, {**revealed, **made}


def _tell_outline(script: Script) -> None:
    turns = script["turns"]
    rounds = (turn for turn in turns if not turn["of_agents"] and not turn["store"])
    servers = (turn["delegates"].get(host, host) for turn in rounds for host in turn["hosts"])
    tell(
        {
            "event": "planned",
            "phases": [turn["phase"] for turn in turns],
            "servers": list(dict.fromkeys(servers)),
            "agents": len({host for turn in turns if turn["of_agents"] for host in turn["hosts"]}),
        }
    )
