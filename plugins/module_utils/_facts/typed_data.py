"""Plain data that has crossed between node and controller, checked against the type that it should be."""

from __future__ import annotations

import dataclasses
import functools
import typing as t

from .._errors import InputError

Kind = t.TypeVar("Kind")
_Reader = t.Callable[[t.Any], t.Any]


def parse(kind: type[Kind], data: object) -> Kind:
    """For TypedDicts and dataclasses of JSON's types, Literals and Optionals. Further keys are dropped."""
    try:
        return t.cast("Kind", _reader(t.cast("t.Hashable", kind))(data))
    except _MisfitError as misfit:
        raise InputError(
            f"The data between node and controller is no {kind.__name__}: see {'.'.join(misfit.args) or 'its top'}",
            "Check that one version of k3stoken is installed, and that the host's shell prints nothing of its own.",
        ) from None


class _MisfitError(Exception):
    """Its arguments are the path to the field. The value is left out, since it may be a secret."""


@functools.cache
def _reader(kind: t.Any) -> _Reader:
    origin, arguments = t.get_origin(kind), t.get_args(kind)
    if origin is t.Union:
        present = _reader(arguments[0])
        return lambda data: None if data is None else present(data)
    if origin is t.Literal:
        return lambda data: _one_of(data, arguments)
    if kind is object:
        return lambda data: data
    if origin is list:
        item = _reader(arguments[0])
        return lambda data: list(map(item, _of_type(data, list)))
    if origin is dict:
        value = _reader(arguments[1])
        return lambda data: {key: value(each) for key, each in _of_type(data, dict).items()}
    if kind in (str, int, float, bool):
        return lambda data: _of_type(data, (int, float) if kind is float else kind)
    return functools.partial(_record, kind, {name: _reader(hint) for name, hint in _fields(kind).items()})


def _fields(kind: t.Any) -> dict[str, t.Any]:
    hints = t.get_type_hints(kind)
    return {f.name: hints[f.name] for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else hints


def _record(kind: t.Any, readers: dict[str, _Reader], data: object) -> t.Any:
    given, fields = _of_type(data, dict), {}
    for name, read in readers.items():
        try:
            fields[name] = read(given[name])
        except KeyError:
            raise _MisfitError(name) from None
        except _MisfitError as misfit:
            raise _MisfitError(name, *misfit.args) from None
    return kind(**fields)


def _of_type(data: object, kind: t.Any) -> t.Any:
    if not isinstance(data, kind):
        raise _MisfitError
    return data


def _one_of(data: object, choices: tuple[object, ...]) -> object:
    if data not in choices:
        raise _MisfitError
    return data
