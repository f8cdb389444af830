"""Hand the hosts' surveys to `kubectl k3stoken status`. They hold no secret."""

from __future__ import annotations

import json
import typing as t

from ..module_utils._node.machine import Machine
from ..plugin_utils._action import ControllerAction
from ..plugin_utils._registered import registered


class ActionModule(ControllerAction):
    def think(self, args: dict[str, t.Any], task_vars: dict[str, t.Any]) -> dict[str, t.Any]:
        listings = filter(None, registered(task_vars, args["listings"]).values())
        seen = {
            "surveys": registered(task_vars, args["surveys"]),
            "bootstrap_tokens": next((each["tokens"] for each in listings if "tokens" in each), None),
        }
        Machine().write(args["file"], json.dumps(seen, default=dict).encode())
        return {}
