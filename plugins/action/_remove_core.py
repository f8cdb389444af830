"""Remove the compiled core from a host that still keeps it, as after a refusal or a failure."""

from __future__ import annotations

import contextlib
import typing as t

from ansible.errors import AnsibleError

from ..plugin_utils import _kept_cores
from ..plugin_utils._host_action import HostAction


class ActionModule(HostAction):
    def run(self, tmp: None = None, task_vars: dict[str, t.Any] | None = None) -> dict[str, t.Any]:
        task_vars = task_vars or {}
        host = task_vars["inventory_hostname"]
        if kept := _kept_cores.recorded(host):
            _kept_cores.record(host, None)  # The file stays, since the task's `run_once` must not change meanwhile.
            with contextlib.suppress(AnsibleError):  # A host that is not reached drops the core by itself.
                self.run_steps_module({"kept": kept, "keep_for": 0}, task_vars)
                self._remove_tmp_path(self._connection._shell.tmpdir)
        return {"changed": False}
