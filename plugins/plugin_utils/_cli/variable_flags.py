"""Flags that stand for a job's variables. One declaration sets the variable, and words the advice that names it."""

from __future__ import annotations

import os
import typing as t
from argparse import ArgumentParser, Namespace, _ActionsContainer, _AppendAction

from .commands import COMMANDS, Parser, parser_for
from .console import COLLECTION_ROOT

if t.TYPE_CHECKING:
    from .._plugin_wording import Flag, PluginWording

_PREFIX = "k3stoken_"


def add_switch(parser: _ActionsContainer, *flags: str, variable: str, help: str, value: object = True) -> None:
    parser.add_argument(*flags, dest=_PREFIX + variable, action="store_const", const=value, help=help)


def add_variable(parser: ArgumentParser, flag: str, *, variable: str, **options: t.Any) -> None:
    parser.add_argument(flag, dest=_PREFIX + variable, **options)


def absolute_path(text: str) -> str:
    return text and os.path.abspath(text)


def variables_of(options: Namespace) -> dict[str, object]:
    return {name: value for name, value in vars(options).items() if name.startswith(_PREFIX)}


def plugin_wording(command: str, host_flags: str | None = None) -> PluginWording:
    """It knows the flags of the present command, and of each job that has a command."""
    # Late, since these are slow to import, and a short command needs them only for an error.
    from ...module_utils._advised_commands import ANY_INVENTORY
    from .._plugin_wording import PluginWording

    folder = os.path.join(COLLECTION_ROOT, "plugins/plugin_utils/_fleet/jobs")
    jobs = [name.removesuffix(".py") for name in os.listdir(folder)]
    flags = {name: dict(_flags_of(parser_for(name))) for name in (command, *jobs) if name in COMMANDS}
    return PluginWording(ANY_INVENTORY if host_flags is None else host_flags, flags, command)


def _flags_of(parser: Parser) -> t.Iterator[tuple[str, Flag]]:
    for each in (parser, *parser.subcommands().values()):
        for action in (action for action in each._actions if action.dest.startswith(_PREFIX)):
            sets = "" if action.const is None else f"={str(action.const).lower()}"
            repeats = isinstance(action, _AppendAction)
            yield action.dest.removeprefix(_PREFIX) + sets, {"name": action.option_strings[-1], "repeats": repeats}
