"""Look at one host. One that cannot be read does not fail here: the plan says what follows from that."""

from __future__ import annotations

import json
import typing as t

from ..module_utils._clock import Clock
from ..module_utils._errors import K3sTokenError
from ..module_utils._facts.fleet import RECEIVED
from ..plugin_utils._fleet.fleet_action import FleetAction, Result
from ..plugin_utils._play_checks import refuse_wrapping
from ..plugin_utils._progress_output import send_event


class ActionModule(FleetAction):
    def act(self, args: dict[str, t.Any]) -> Result:
        refuse_wrapping(self._task, self.task_vars, in_batches=self.job().in_batches)
        batch = self.task_vars["ansible_play_batch"]
        if self.host == batch[0]:
            version = self.task_vars["ansible_version"]
            may_prompt = (version["major"], version["minor"]) < (2, 19)  # Since then, workers have no terminal.
            send_event({"event": "surveying", "hosts": len(batch), "may_prompt": may_prompt})
        return {**self.watched(self.host, "to be surveyed", self._look), "stamp": self._task._uuid}

    def _look(self) -> Result:
        job = self.job()
        try:
            step, own = job.survey()
            shared = job.variables.digests(job.per_host)
        except K3sTokenError as error:
            return {"msg": str(error)}
        if step is None:
            return {"skipped": True}
        result = self.run_steps(job, "", [step.as_data()])
        if result.get("failed"):
            return {"msg": result.get("msg")}
        if "answer" in result:  # In JSON, which Ansible passes around faster than nested data.
            result["answer"] = json.dumps(result["answer"])
        return {**result, **own, "shared": shared, RECEIVED: Clock().now()}
