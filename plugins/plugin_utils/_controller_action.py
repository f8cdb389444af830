"""The base of the actions that run on the controller and touch no host."""

from __future__ import annotations

import typing as t

from ansible.plugins.action import ActionBase

from ..module_utils._errors import K3sTokenError
from ._user_wording import user_wording


class ControllerAction(ActionBase):  # type: ignore[misc]
    _requires_connection = False

    def run(self, tmp: None = None, task_vars: dict[str, t.Any] | None = None) -> dict[str, t.Any]:
        super().run(tmp, task_vars)
        try:
            return {"changed": False, **self.act(self._task.args, task_vars or {})}
        except K3sTokenError as error:
            return {"failed": True, "msg": user_wording(task_vars or {}, self._templar.template).apply(str(error))}

    def act(self, args: dict[str, t.Any], task_vars: dict[str, t.Any]) -> dict[str, t.Any]:
        raise NotImplementedError
