"""Refuse at once a play that wraps a role so that it could not do its whole job."""

from __future__ import annotations

import typing as t

from ..plugin_utils._controller_action import ControllerAction
from ..plugin_utils._play_checks import refuse_lost_tags, refuse_wrapping


class ActionModule(ControllerAction):
    def act(self, args: dict[str, t.Any], task_vars: dict[str, t.Any]) -> dict[str, t.Any]:
        (refuse_lost_tags if args["of"] == "tags" else refuse_wrapping)(self._task, task_vars)
        return {}
