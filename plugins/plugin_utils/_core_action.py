"""The base of the actions that run the core on a host, through the private module `_steps`."""

from __future__ import annotations

import typing as t

from ansible import constants

from . import _code_kept_on_nodes
from ._host_action import HostAction
from ._packed_sources import CORE_DIGEST, CORE_SOURCES


class CoreAction(HostAction):
    def run_core(self, request: t.Mapping[str, t.Any], task_vars: dict[str, t.Any], *, keep: bool) -> dict[str, t.Any]:
        """With `keep`, the host keeps the compiled core for its next call."""
        host = self._task.delegate_to or task_vars["inventory_hostname"]
        kept = _code_kept_on_nodes.take(host)
        keep = keep and bool(kept or len(_code_kept_on_nodes.recorded_hosts()) < _code_kept_on_nodes.MOST_HOSTS)
        args = {"request": request, "keep_for": _code_kept_on_nodes.KEEP_SECONDS if keep else 0}
        result = self.run_steps_module({**args, "kept": kept}, task_vars) if kept else None
        if result is None or result.get("needs_sources"):  # Only then is it certain that no step has run.
            result = self.run_steps_module({**args, "sources": CORE_SOURCES}, task_vars)
        if kept := result.pop("kept", None):
            _code_kept_on_nodes.record(host, kept)
        return result

    def run_steps_module(self, args: t.Mapping[str, t.Any], task_vars: dict[str, t.Any]) -> dict[str, t.Any]:
        # Ansible warns for each host that it may find another Python later. Any will do for us.
        own = task_vars.get("ansible_delegated_vars", {}).get(self._task.delegate_to, task_vars)
        if constants.config.get_config_value_and_origin("INTERPRETER_PYTHON", variables=own)[1] == "default":
            own["ansible_python_interpreter"] = "auto_silent"
        return self.run_module("_steps", {**args, "digest": CORE_DIGEST}, task_vars)
