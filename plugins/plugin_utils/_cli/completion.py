"""Shell completion, by kubectl's protocol: one candidate a line, then a line that says what else to offer."""

from __future__ import annotations

import argparse
import contextlib
import typing as t

from ...module_utils._errors import K3sTokenError
from .commands import COMMANDS, Parser, parser_for
from .console import Console

_FILES, _NOTHING_ELSE = ":0", ":4"
_SCRIPT = '#!/bin/sh\nexec kubectl-k3stoken __complete "$@"\n'


def add_completion(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken completion > ~/.local/bin/kubectl_complete-k3stoken   # pip installs one by itself",
        "chmod +x ~/.local/bin/kubectl_complete-k3stoken",
    )
    parser.set_defaults(run=lambda options, console: console.data(*_SCRIPT.splitlines()))


def complete(words: t.Sequence[str], console: Console) -> None:
    *typed, last = words or [""]
    candidates = _candidates(typed, last, console)
    console.data(
        *(each for each in candidates or [] if each.startswith(last)), _FILES if candidates is None else _NOTHING_ELSE
    )


def _candidates(typed: list[str], last: str, console: Console) -> t.Iterable[str] | None:
    if not typed or typed[0] not in COMMANDS:
        return [] if typed else COMMANDS
    parser: argparse.ArgumentParser = parser_for(typed[0])
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            if len(typed) == 1 or typed[1] not in action.choices:
                return list(action.choices)
            parser = action.choices[typed[1]]
    flags = parser._option_string_actions
    if typed[-1] in flags and flags[typed[-1]].nargs != 0:
        return flags[typed[-1]].choices
    if last.startswith("-"):
        return sorted(flags)
    return _token_ids(parser, typed[1:], console) if typed[0] == "delete" else None


def _token_ids(parser: argparse.ArgumentParser, arguments: list[str], console: Console) -> list[str]:
    from .kube import connect, tokens_of

    with contextlib.suppress(K3sTokenError):
        options = parser.parse_args([*arguments, "--request-timeout=3s"])
        return [token.id for token in tokens_of(connect(options, console)).all() if token.id not in arguments]
    return []
