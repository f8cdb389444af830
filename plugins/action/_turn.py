"""Do this host's part of a turn, unless an earlier failure stands in the way."""

from __future__ import annotations

import json
import typing as t

from ..module_utils._errors import K3sTokenError
from ..module_utils._plans.plan import NO_CHAIN, WHOLE_RUN
from ..plugin_utils._fleet.action import FleetAction, Result, has_failed
from ..plugin_utils._fleet.log import Failure, Log
from ..plugin_utils._fleet.script import Turn, Work
from ..plugin_utils._fleet.store import store_tokens


class ActionModule(FleetAction):
    def act(self, args: dict[str, t.Any]) -> Result:
        self._number = int(self.task_vars["__k3stoken_number"])
        self._turn: Turn = self.script["turns"][self._number]
        if self.host not in self._turn["hosts"]:
            return {"skipped": True}
        self._log = Log(self.script["run"])
        self._secrets: dict[str, str] = self.task_vars["__k3stoken"]["secrets"]
        self._work: Work = self._turn["work"][self._turn["hosts"][self.host]]
        self._target = self._turn["delegates"].get(self.host, self.host)
        if self._number and not self._was_taken(self._number - 1) and not self._log.that_stop():
            message = "The task before this one did not run to its end. Mend the error above, and run again."
            self._note({"failed": True, "msg": message}, self._turn["title"], WHOLE_RUN)
        result = self._as_agent() if self._turn["of_agents"] else self._as_server()
        self._log.took_turn(self._number, self.host)
        return result

    def _was_taken(self, number: int) -> bool:
        """A task can fail outside its action, as on a variable that is not defined, and so note nothing."""
        turn, takers = self.script["turns"][number], self._log.takers(number)
        return bool(takers) if turn["of_agents"] else takers >= turn["hosts"].keys()

    def _as_server(self) -> Result:
        self.sources = self.task_vars["__k3stoken"]["sources"]
        turn, work = self._turn, self._work
        stops = self._log.that_stop(work["chain"])
        if stops and all(failure.chain != WHOLE_RUN for failure in stops):
            result = self._watched(lambda: {"failed": True, "msg": "Not tried, since an earlier server failed."})
        elif stops:
            result = {"skipped": True}
        elif stage := turn["store"]:
            result = self.watched("the store", work["awaited"], lambda: self._store(stage), self._number)
        else:
            result = self._watched(lambda: self._do(work["steps"] + work["cleanup"]))
        self._note(result, turn["title"], work["chain"])
        for note in result.pop("notes", []):
            self._log.add_note(note)
        if "answer" in result:
            self._log.keep_roll(result.pop("answer"))
        if (stops or has_failed(result)) and not result.get("unreachable"):
            for step in work["cleanup"]:  # Each alone, so that none holds up the next.
                cleaned = self._do([step])
                self._note(cleaned, "Clean up", WHOLE_RUN)
                result = result if has_failed(result) else cleaned
        return result

    def _as_agent(self) -> Result:
        script = self.script
        if self.host in script["set_aside"]:
            result = self._watched(lambda: {"failed": True, "msg": script["set_aside"][self.host]})
            self._note(result, "Refused", NO_CHAIN)
            return result
        if self._log.that_stop():
            return {"skipped": True}
        if any(failure.host == self.host for failure in self._log.failures()):
            failed = {"failed": True, "msg": "Not waited for, since its restart failed."}
            return {**self._watched(lambda: failed), "noted": True}
        result = self._watched(lambda: self._do(self._work["steps"]))
        if result.get("unreachable"):
            result["msg"] = f"{result['msg']}\n{script['if_lost']}".strip()
        self._note(result, self._turn["title"], NO_CHAIN if result.get("unreachable") else self._work["chain"])
        return result

    def _watched(self, work: t.Callable[[], Result]) -> Result:
        last = self._target != self.host or self.host not in self._turn["staying"]
        return self.watched(self._target, self._work["awaited"], work, self._number, last=last)

    def _do(self, steps: list[str]) -> Result:
        job, secrets, needs = self.job(self._target), self._secrets, self._work["needs"]
        if not secrets.keys() >= set(needs):
            secrets = {**secrets, **job.own_secrets()}
        sent = {name: secrets[name] for name in needs if name in secrets}
        last = self._target == self.host and self.host not in self._turn["staying"]
        return self.run_steps(job, self.script["run"], list(map(json.loads, steps)), sent, last=last)

    def _store(self, stage: str) -> Result:
        tokens = self.script["pending"] if stage == "pending" else self.script["exported"]
        given, ca_hash = self.job().variables, self.script["ca_hash"]
        try:
            written = store_tokens(given, self._task, self.task_vars, stage, tokens, self._secrets, ca_hash=ca_hash)
        except K3sTokenError as error:
            return {"failed": True, "msg": str(error)}
        changed = any(self.script["changes"] if each.changed is None else each.changed for each in written)
        return {"changed": changed, "msg": "; ".join(each.message for each in written)} if written else {}

    def _note(self, result: Result, title: str, chain: str) -> None:
        if has_failed(result):
            ignored = self.host in self._turn["staying"]
            self._log.add(Failure(self._target, title, str(result.get("msg")), chain, self._turn["phase"], ignored))
            result["noted"] = True  # For the summary, so the kubectl plugin need not tell it twice.
