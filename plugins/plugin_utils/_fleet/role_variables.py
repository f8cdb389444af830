"""A role's variables, checked and filled in by the role's own argument specs."""

from __future__ import annotations

import json
import pathlib
import re
import typing as t

import yaml
from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from ...module_utils._errors import InputError
from ...module_utils._tokens.token_formats import fingerprint

_ROLES = pathlib.Path(__file__).parents[3] / "roles"
_PREFIX = "k3stoken_"
_LOOKUP = re.compile(r"\b(lookup|query|q)\(")


class Variables:
    """Only what is asked for is templated, since each host's worker does that again."""

    def __init__(self, role: str, given: t.Mapping[str, t.Any], template: t.Callable[[t.Any], t.Any]) -> None:
        self._specs = _SPECS[role]
        self._given = given
        self._template = template
        self.borrowed: dict[str, t.Any] = {}  # What only other hosts set, for the whole run.

    def __contains__(self, name: str) -> bool:
        return _PREFIX + name in self._given or name in self.borrowed

    def __getitem__(self, name: str) -> t.Any:
        """None for a variable that has no default, or that this role does not take."""
        if name in self.borrowed:
            return self.borrowed[name]
        variable = _PREFIX + name
        spec = self._specs.get(variable, {})
        given = {variable: _plain(self._template(self._given[variable]))} if spec and name in self else {}
        checked = ArgumentSpecValidator({variable: spec}).validate({k: v for k, v in given.items() if v is not None})
        if checked.error_messages:
            # Ansible's own message quotes the value, which may be a secret.
            choices = f"one of {', '.join(spec['choices'])}" if "choices" in spec else f"of the type {spec['type']}"
            raise InputError(f"{variable} is not {choices}", "Correct it.")
        return checked.validated_parameters[variable]

    def if_set(self, name: str) -> t.Any:
        """Without the default."""
        return self[name] if self.__contains__(name) else None

    def digests(self, except_for: t.Collection[str]) -> dict[str, str]:
        """Of the variables that are set, to compare between hosts. A lookup may well give each another value."""
        names = (variable.removeprefix(_PREFIX) for variable in self._specs if variable in self._given)
        written = {name: str(self._given[_PREFIX + name]) for name in names if name not in except_for}
        values = {name: text if _LOOKUP.search(text) else self[name] for name, text in written.items()}
        return {name: fingerprint(json.dumps(value, sort_keys=True)) for name, value in values.items()}

    def check_all(self) -> None:
        for variable in self._specs:
            self[variable.removeprefix(_PREFIX)]


def _plain(value: object) -> object:
    """Without Ansible's own types. A vault's value is decrypted as it becomes text."""
    return json.loads(json.dumps(value, default=str))


def _read_specs(path: pathlib.Path) -> dict[str, t.Any]:
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return dict(yaml.load(path.read_text(encoding="utf-8"), loader)["argument_specs"]["main"]["options"])


# Ansible imports this before it forks, so no worker reads them again.
_SPECS = {path.parts[-3]: _read_specs(path) for path in _ROLES.glob("*/meta/argument_specs.yml")}
