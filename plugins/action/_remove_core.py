"""Remove the compiled core from a host that still keeps it, as after a refusal or a failure."""

from __future__ import annotations

import contextlib
import typing as t

from ansible.errors import AnsibleError

from ..plugin_utils import _code_kept_on_nodes
from ..plugin_utils._core_action import CoreAction


class ActionModule(CoreAction):
    def run(self, tmp: None = None, task_vars: dict[str, t.Any] | None = None) -> dict[str, t.Any]:
        task_vars = task_vars or {}
        if kept := _code_kept_on_nodes.take(self._task.delegate_to):
            with contextlib.suppress(AnsibleError):  # A host that is not reached drops the core by itself.
                self.run_steps_module({"kept": kept, "keep_for": 0}, task_vars)
                self._remove_tmp_path(self._connection._shell.tmpdir)
        return {"changed": False}
