"""Advice in the kubectl plugin's own commands and flags."""

from __future__ import annotations

import dataclasses
import shlex
import typing as t

from ..module_utils._advised_commands import ANY_INVENTORY, JobCommand, Wording, extra_variable

WORDING_VARIABLE = "__k3stoken_plugin_wording"  # Through this, the plugin gives its wording to a playbook.


class Flag(t.TypedDict):
    name: str
    repeats: bool  # Whether it is given once for each item of a list.


@dataclasses.dataclass
class PluginWording(Wording):
    # By command, and then by variable. A switch is under VARIABLE=VALUE.
    flags: dict[str, dict[str, Flag]] = dataclasses.field(default_factory=dict)
    present_command: str = ""
    on_lone_server: bool = False

    def program(self, job: str) -> str:
        return f"kubectl k3stoken {job}" if job in self.flags else super().program(job)

    def command(self, command: JobCommand) -> str:
        job, discovers = command.job, "--discover" in self.host_flags.split()
        if job not in self.flags:
            return Wording(ANY_INVENTORY if discovers else self.host_flags.replace("--ssh-user=", "--user=")).command(
                command
            )
        start = f"{self.program(job)} {self.host_flags}"
        if job == "revoke" and discovers:  # It ends the kubeconfig that --discover needs.
            start = f"{self.program(job)} {ANY_INVENTORY}"
        elif job == "rotate" and self.on_lone_server and "rotate" not in command.variables:
            start = f"sudo {self.program(job)} --apply"
        return " ".join([start, *(self._flag(job, *variable) for variable in command.variables.items())])

    def option(self, variable: str, value: str) -> str:
        return self._flag(self.present_command, variable, value)

    def _flag(self, command: str, variable: str, value: str) -> str:
        flags = self.flags.get(command, {})
        if switch := flags.get(f"{variable}={value}"):
            return switch["name"]
        flag = flags.get(variable)
        if not flag:
            return extra_variable(variable, value)
        if flag["repeats"]:
            return shlex.join(f"{flag['name']}={item}" for item in value.split(","))
        return shlex.join([flag["name"], value])
