"""The table of commands. A command's file is imported only when it runs, which keeps the plugin quick to start."""

from __future__ import annotations

import argparse
import importlib
import re
import typing as t

from .console import UsageError

# The name, the file with its `add_<name>` function, and what it does.
COMMANDS = {
    "generate": ("offline", "Print a new bootstrap token, without creating it"),
    "rotate": ("rotate", "Rotate the server token, of a whole fleet or through one server"),
    "inspect": ("offline", "Show what a token is made of, without its secret"),
    "ca-hash": ("offline", "Print the CA hash of a certificate file or a server"),
}


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: t.Any) -> None:
        super().__init__(**options, formatter_class=_Formatter, allow_abbrev=False)

    def examples(self, *lines: str) -> None:
        self.epilog = "examples:\n" + "\n".join(f"  {line}" for line in lines)

    def error(self, message: str) -> t.NoReturn:
        # argparse quotes what it did not understand, and that may be a token.
        if message.startswith("unrecognized arguments"):
            flags = re.findall(r" (--[a-z][a-z-]{1,24}|-[a-zA-Z])(?=[ =]|$)", message)
            message = f"unknown option {flags[0]}" if flags else "too many arguments"
        message = re.sub(
            r"(invalid [\w ]+:|explicit argument) .*?( \(choose from [^()]*\))?$", r"\1\2", message, flags=re.S
        )
        raise UsageError(message, f"See `{self.prog} --help`.")


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=32, width=100)  # Asking for the width costs a heavy import.


def parser_for(name: str) -> Parser:
    file, summary = COMMANDS[name]
    parser = Parser(prog=f"kubectl k3stoken {name}", description=f"{summary}.")
    getattr(importlib.import_module(f".{file}", __package__), f"add_{name.replace('-', '_')}")(parser)
    return parser
