"""Do this host's part of a turn, or an agent's own work, unless an earlier failure stands in the way."""

from __future__ import annotations

import json
import typing as t

from ..module_utils._errors import K3sTokenError
from ..module_utils._plans.plan import NO_CHAIN, WHOLE_RUN
from ..plugin_utils._fleet.action import FleetAction, Result
from ..plugin_utils._fleet.log import Failure, Log
from ..plugin_utils._fleet.script import Turn, Work
from ..plugin_utils._fleet.store import store_tokens


class ActionModule(FleetAction):
    def act(self, args: dict[str, t.Any]) -> Result:
        self._log = Log(self.script["run"])
        self._secrets: dict[str, str] = self.task_vars["__k3stoken"]["secrets"]
        if "stage" not in args:
            return self._as_agent()
        self.sources = self.task_vars["__k3stoken"]["sources"]
        stage = self.script["opening"] if args["stage"] == "opening" else self.script["closing"]
        turn: Turn = stage[int(args["number"])]
        work, target = turn["work"][self.host], turn["delegates"].get(self.host, self.host)
        stops = self._log.that_stop(work["chain"])
        if stops and all(failure.chain != WHOLE_RUN for failure in stops):
            result = {"failed": True, "msg": "Not tried, since an earlier server failed."}
        elif stops:
            result = {"skipped": True}
        else:
            result = (
                self._store(turn["store"]) if turn["store"] else self._do(target, work, work["steps"] + work["cleanup"])
            )
        self._note(result, target, turn["title"], work["chain"])
        if "answer" in result:
            self._log.keep_roll(result.pop("answer"))
        if (stops or _has_failed(result)) and not result.get("unreachable"):
            for step in work["cleanup"]:  # Each alone, so that none holds up the next.
                cleaned = self._do(target, work, [step])
                self._note(cleaned, target, "Clean up", WHOLE_RUN)
                result = result if _has_failed(result) else cleaned
        return result

    def _as_agent(self) -> Result:
        script = self.script
        if self.host in script["set_aside"]:
            result = {"failed": True, "msg": script["set_aside"][self.host]}
            self._note(result, self.host, "Refused", NO_CHAIN)
            return result
        if self.host not in script["agents"] or self._log.that_stop():
            return {"skipped": True}
        work = script["agent_work"][script["agents"][self.host]]
        result = self._do(self.host, work, work["steps"])
        if result.get("unreachable"):
            result["msg"] = f"{result['msg']}\n{script['if_lost']}".strip()
        self._note(result, self.host, script["agents_title"], NO_CHAIN if result.get("unreachable") else work["chain"])
        return result

    def _do(self, target: str, work: Work, steps: list[str]) -> Result:
        job, secrets = self.job(target), self._secrets
        if not secrets.keys() >= set(work["needs"]):
            secrets = {**secrets, **job.own_secrets()}
        sent = {name: secrets[name] for name in work["needs"] if name in secrets}
        return self.run_steps(job, self.script["run"], list(map(json.loads, steps)), sent)

    def _store(self, stage: str) -> Result:
        tokens = self.script["pending"] if stage == "pending" else self.script["exported"]
        try:
            written = store_tokens(self.job().variables, self._task, self.task_vars, stage, tokens, self._secrets)
        except K3sTokenError as error:
            return {"failed": True, "msg": str(error)}
        changed = any(self._script["changes"] if each.changed is None else each.changed for each in written)
        return {"changed": changed, "msg": "; ".join(each.message for each in written)} if written else {}

    def _note(self, result: Result, host: str, title: str, chain: str) -> None:
        if _has_failed(result):
            self._log.add(Failure(host, title, str(result.get("msg")), chain))


def _has_failed(result: Result) -> bool:
    return bool(result.get("failed") or result.get("unreachable"))
