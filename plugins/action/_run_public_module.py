"""Runs each of the collection's public modules, and keeps secrets that pass through out of the output."""

from __future__ import annotations

import base64
import io
import json
import pathlib
import typing as t
import zipfile

import yaml

from ..plugin_utils._host_action import HostAction
from ..plugin_utils._progress_output import waiting


class ActionModule(HostAction):
    _supports_async = True

    def run(self, tmp: None = None, task_vars: dict[str, t.Any] | None = None) -> dict[str, t.Any]:
        super().run(tmp, task_vars)
        args = {**self._task.args, "lent_yaml": _zipped_yaml()}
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


def _zipped_yaml() -> str:
    """For a host that has no PyYAML."""
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        for source in pathlib.Path(yaml.__file__).parent.glob("*.py"):
            packed.writestr(f"yaml/{source.name}", source.read_bytes())
    return base64.b64encode(archive.getvalue()).decode()
