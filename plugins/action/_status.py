"""Hand the hosts' surveys to `kubectl k3stoken status`. They hold no secret."""

from __future__ import annotations

import json
import typing as t

from ..module_utils._node.files_and_commands import Machine
from ..plugin_utils._controller_action import ControllerAction
from ..plugin_utils._registered_results import registered


class ActionModule(ControllerAction):
    def act(self, args: dict[str, t.Any], task_vars: dict[str, t.Any]) -> dict[str, t.Any]:
        surveys = registered(task_vars, args["surveys"])
        listings = (each["bootstrap_tokens"] for each in surveys.values() if each and "bootstrap_tokens" in each)
        seen = {"surveys": surveys, "bootstrap_tokens": next(listings, None)}
        Machine().write(args["file"], json.dumps(seen, default=dict).encode())
        return {}
