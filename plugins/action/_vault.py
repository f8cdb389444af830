"""Write a plan's tokens to the user's vault file. Its arguments hold secrets, and its result none."""

from __future__ import annotations

import os
import typing as t

from ..plugin_utils._action import ControllerAction
from ..plugin_utils._vault import VaultFile


class ActionModule(ControllerAction):
    def think(self, args: dict[str, t.Any], task_vars: dict[str, t.Any]) -> dict[str, t.Any]:
        path, stage = os.path.abspath(os.path.expanduser(args["path"])), args["stage"]
        values: dict[str, str | None] = {}
        for role, token in args["tokens"].items():
            name = args["variables"][role]
            # A check can come before the password is known.
            password = token and (
                args["passwords"].get(token, "unknown") if stage == "check" else args["passwords"][token]
            )
            values.update(
                {f"{name}_pending": password} if stage == "pending" else {name: password, f"{name}_pending": None}
            )
        changed = VaultFile(path, self._loader._vault).update(values, check=stage == "check") and stage != "check"
        return {
            "changed": changed,
            **({"msg": f"wrote {', '.join(filter(values.get, values))} to {path}"} if changed else {}),
        }
