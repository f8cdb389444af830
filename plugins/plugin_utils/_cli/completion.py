"""Shell completion, by kubectl's protocol: one candidate a line, then a line that says what else to offer."""

from __future__ import annotations

import contextlib
import typing as t

from ...module_utils._errors import K3sTokenError
from .commands import COMMANDS, Parser
from .console import Console
from .flag_parsing import Line, kube_flags, read_line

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
    """None leaves it to the shell, which offers files."""
    line = read_line(typed) or Line("help", typed)
    flags = line.parser._option_string_actions if line.command in COMMANDS else kube_flags()
    if line.awaited:
        return line.awaited.choices
    if last.startswith("-"):
        flag, equals, __ = last.partition("=")
        if not equals:
            return sorted(flags)
        values = ("client", "server", "none") if flag == "--dry-run" else getattr(flags.get(flag), "choices", None)
        return values and [f"{flag}={value}" for value in values]
    if line.command not in COMMANDS:
        return [] if line.positionals else COMMANDS
    if line.command == "delete":
        return _token_ids(line, console)
    return line.actions or None


def _token_ids(line: Line, console: Console) -> list[str]:
    from .kubectl_flags import connect, tokens_of

    with contextlib.suppress(K3sTokenError):
        options = line.options()
        options.request_timeout = "3s"
        return [token.id for token in tokens_of(connect(options, console)).all() if token.id not in line.positionals]
    return []
