"""The base of the actions that run one of the collection's modules on a host."""

from __future__ import annotations

import re
import typing as t

from ansible import constants
from ansible.plugins.action import ActionBase

_PIPELINING_VARIABLES = ("ansible_pipelining", "ansible_ssh_pipelining")
_WANTS_TERMINAL = re.compile(r"must have a tty|terminal is required|no tty present")


class HostAction(ActionBase):  # type: ignore[misc]
    def run_module(
        self, name: str, args: t.Mapping[str, t.Any], task_vars: dict[str, t.Any], *, wrap_async: bool = False
    ) -> dict[str, t.Any]:
        """Pipelining saves five SSH calls, and keeps the arguments off the host's disk."""
        module = f"k3stoken.fleet.{name}"
        tries = [True, False] if not wrap_async and self._pipelining_is_ours_to_choose(task_vars) else [None]
        for pipelining in tries:
            if pipelining is not None:
                self._connection.set_option("pipelining", pipelining)
            result: dict[str, t.Any] = self._execute_module(
                module, dict(args), task_vars=task_vars, wrap_async=wrap_async
            )
            if not _WANTS_TERMINAL.search(f"{result.get('module_stderr')} {result.get('module_stdout')}"):
                break  # Otherwise sudo has `requiretty`, and nothing has run.
        return result

    def _pipelining_is_ours_to_choose(self, task_vars: dict[str, t.Any]) -> bool:
        """Over SSH, with sudo or nothing, unless the user has set it either way."""
        connection = self._connection
        if connection.transport != "ssh" or (connection.become and connection.become.name != "sudo"):
            return False
        # Ansible adds its own defaults to the task's variables, and not to their copy.
        own = task_vars["hostvars"][self._task.delegate_to] if self._task.delegate_to else {}
        if any(name in scope for name in _PIPELINING_VARIABLES for scope in (task_vars.get("vars", task_vars), own)):
            return False
        origin = constants.config.get_config_value_and_origin(
            "pipelining", plugin_type="connection", plugin_name=connection._load_name
        )[1]
        return bool(origin == "default")
