"""Look at one host for a status or an audit, as the module k3s_node_info does, with no payload to build."""

from __future__ import annotations

import typing as t

from ..module_utils._clock import Clock
from ..module_utils._facts.fleet import RECEIVED
from ..plugin_utils._core_action import CoreAction
from ..plugin_utils._progress_output import waiting


class ActionModule(CoreAction):
    def run(self, tmp: None = None, task_vars: dict[str, t.Any] | None = None) -> dict[str, t.Any]:
        super().run(tmp, task_vars)
        task_vars = task_vars or {}
        request = {name: value for name, value in self._task.args.items() if value is not None}
        with waiting(f"{task_vars['inventory_hostname']} to be surveyed"):
            result = self.run_core(request, task_vars, keep=False)
        result[RECEIVED] = Clock().now()
        self._remove_tmp_path(self._connection._shell.tmpdir)
        return result
