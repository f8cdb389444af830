"""Runs each of the collection's public modules, and keeps secrets that pass through out of the output."""

from __future__ import annotations

import json
import typing as t

from ..plugin_utils._host_action import HostAction
from ..plugin_utils._packed_sources import ZIPPED_YAML
from ..plugin_utils._progress import waiting


class ActionModule(HostAction):
    _supports_async = True

    def run(self, tmp: None = None, task_vars: dict[str, t.Any] | None = None) -> dict[str, t.Any]:
        super().run(tmp, task_vars)
        args = {**self._task.args, "lent_yaml": ZIPPED_YAML}
        if isinstance(args.get("kubeconfig"), dict):
            # As one hidden value. Hiding each of its words would garble the result wherever one of them occurs.
            args["kubeconfig_content"] = json.dumps(args.pop("kubeconfig"), default=str)
        wrap_async = self._task.async_val and not self._connection.has_native_async
        name, task_vars = self._task.action.rpartition(".")[2], task_vars or {}
        with waiting(f"{name} on {self._task.delegate_to or task_vars.get('inventory_hostname')}"):
            result = self.run_module(name, args, task_vars, wrap_async=wrap_async)
        if not wrap_async:
            self._remove_tmp_path(self._connection._shell.tmpdir)
        if any(isinstance(entry.get("token"), str) for entry in [result, *result.get("tokens", [])]):
            if result.get("failed"):
                self._display.error(result.get("msg"))
            result["_ansible_no_log"] = True
        return result
