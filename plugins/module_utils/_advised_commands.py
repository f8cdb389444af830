"""The command or option that a message advises, as data. Each front end words it for its own user.

A message is wrapped in other messages, and crosses from node to controller. So the data travels inside the text, as a
tag such as <<k3stoken.fleet.sync k3stoken_restart_pods=true>>, until a front end prints the message.
"""

from __future__ import annotations

import dataclasses
import json
import re
import shlex
import typing as t
import urllib.parse

_VARIABLE = r"k3stoken_([a-z_]+)=([\w.,/:@%~-]*)"
_TAG = re.compile(rf"<<(?:k3stoken\.fleet\.(?P<job>[a-z]+)(?: {_VARIABLE})*|{_VARIABLE})>>", re.ASCII)
ANY_INVENTORY = "-i INVENTORY"


@dataclasses.dataclass(frozen=True)
class JobCommand:
    """A job to run. Its variables are named without their prefix, and none may be a secret."""

    job: str
    variables: t.Mapping[str, str] = dataclasses.field(default_factory=dict)

    def with_variables(self, **more: str) -> JobCommand:
        return JobCommand(self.job, {**self.variables, **more})

    def __str__(self) -> str:
        words = [f"k3stoken.fleet.{self.job}", *(_assignment(*variable) for variable in self.variables.items())]
        return f"<<{' '.join(words)}>>"


SYNC = JobCommand("sync")


def option(variable: str, value: str = "true") -> str:
    """The tag of an option to add to the user's present command."""
    return f"<<{_assignment(variable, value)}>>"


def has_advice(text: str) -> bool:
    return bool(_TAG.search(text))


def _assignment(variable: str, value: str) -> str:
    return f"k3stoken_{variable}={urllib.parse.quote(value, ',/:@', errors='surrogateescape')}"


@dataclasses.dataclass
class Wording:
    """For a user of ansible-playbook. The other front ends derive from it."""

    host_flags: str = ANY_INVENTORY

    def apply(self, text: str) -> str:
        return _TAG.sub(self._word_tag, text)

    def program(self, job: str) -> str:
        return f"ansible-playbook k3stoken.fleet.{job}"

    def command(self, command: JobCommand) -> str:
        options = (extra_variable(*variable) for variable in command.variables.items())
        return " ".join([f"ansible-playbook {self.host_flags} k3stoken.fleet.{command.job}", *options])

    def option(self, variable: str, value: str) -> str:
        return extra_variable(variable, value)

    def _word_tag(self, tag: re.Match[str]) -> str:
        found = re.findall(_VARIABLE, tag[0])
        variables = {name: urllib.parse.unquote(value, errors="surrogateescape") for name, value in found}
        return self.command(JobCommand(tag["job"], variables)) if tag["job"] else self.option(*variables.popitem())


class ModuleWording(Wording):
    """For a user of one of the public modules."""

    def option(self, variable: str, value: str) -> str:
        return f"`{variable}: {value}`"


def extra_variable(variable: str, value: str) -> str:
    """Ansible splits `key=value` at spaces, so any but a plain value is given as JSON."""
    name = f"k3stoken_{variable}"
    return f"-e {name}={value}" if shlex.quote(value) == value else f"-e {shlex.quote(json.dumps({name: value}))}"
