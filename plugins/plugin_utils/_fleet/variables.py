"""A role's variables, checked and filled in by the role's own argument specs."""

from __future__ import annotations

import functools
import json
import pathlib
import typing as t

import yaml
from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from ...module_utils._errors import InputError

_ROLES = pathlib.Path(__file__).parents[3] / "roles"
_PREFIX = "k3stoken_"


class Variables:
    """Only what is asked for is templated, since each host's worker does that again."""

    def __init__(self, role: str, given: t.Mapping[str, t.Any], template: t.Callable[[t.Any], t.Any]) -> None:
        self._specs = _specs_of(role)
        self._given = given
        self._template = template

    def __contains__(self, name: str) -> bool:
        return _PREFIX + name in self._given

    def __getitem__(self, name: str) -> t.Any:
        """None for one that has no default, or that this role does not take."""
        variable = _PREFIX + name
        spec = self._specs.get(variable, {})
        given = {variable: _plain(self._template(self._given[variable]))} if spec and name in self else {}
        checked = ArgumentSpecValidator({variable: spec}).validate({k: v for k, v in given.items() if v is not None})
        if checked.error_messages:
            # Ansible's own message quotes the value, which may be a secret.
            choices = f"one of {', '.join(spec['choices'])}" if "choices" in spec else f"of the type {spec['type']}"
            raise InputError(f"{variable} is not {choices}", "Correct it.")
        return checked.validated_parameters[variable]

    def check_all(self) -> None:
        for variable in self._specs:
            self[variable.removeprefix(_PREFIX)]


def _plain(value: object) -> object:
    """Without Ansible's own types. A vault's value is decrypted as it becomes text."""
    return json.loads(json.dumps(value, default=str))


@functools.cache
def _specs_of(role: str) -> dict[str, t.Any]:
    text = (_ROLES / role / "meta/argument_specs.yml").read_text(encoding="utf-8")
    return dict(yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["argument_specs"]["main"]["options"])
