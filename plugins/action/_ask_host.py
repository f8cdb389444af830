"""Put one of a plan's questions to a host. The result may hold secrets: run it under no_log."""

from __future__ import annotations

import json
import typing as t

from ..plugin_utils._fleet.fleet_action import FleetAction, Result
from ..plugin_utils._progress_output import waiting


class ActionModule(FleetAction):
    def act(self, args: dict[str, t.Any]) -> Result:
        question = self.task_vars["__k3stoken_question"]
        with waiting(f"{question['host']} to answer"):
            result = self.run_steps(self.job(question["host"]), "", [json.loads(question["step"])])
        problem = str(result.get("msg")) if result.get("failed") or result.get("unreachable") else None
        return {
            "key": question["key"],
            "reply": [result.get("answer"), problem],
            "revealed": result.get("passwords", {}),
        }
