"""Flags as kubectl and Go programs take them, respelled for argparse.

That is: before or after the command, with one dash or two, and with `=true` or `=false` on a switch.
"""

from __future__ import annotations

import argparse
import re
import typing as t

from .commands import COMMANDS, Parser, parser_for
from .console import UsageError

_SWITCHES = {"1": True, "t": True, "true": True, "0": False, "f": False, "false": False}
_LEVEL = r"[0-9]{1,3}"  # Shorter than a token's id, which may be all digits.
# These would pass for a short flag with its value attached, and the misspelt long flag would be lost.
_MISSPELT = r"(?s)-[ds][a-z-]+(=.*)?|-[nt][a-z-]+=.+"
# Global flags of kubectl and k3s that have no bearing here. Bootstrap tokens are always in kube-system.
_IDLE_VALUES = "-n --namespace --cache-dir --kuberc --log-flush-frequency --vmodule --profile --profile-output"
_IDLE_SWITCHES = "--debug --disable-compression --match-server-version"
# A command that reads or changes one node must not seem to obey --context. These can ignore it.
_OF_NO_CLUSTER = ("generate", "inspect", "ca-hash", "snapshot", "credential", "completion", "help", "version")
_ALIASES = {
    "-h": "help",
    "--h": "help",
    "-help": "help",
    "--help": "help",
    "-version": "version",
    "--version": "version",
}


class Line:
    """One command line, read as far as it goes. Completion reads unfinished ones, so nothing here raises."""

    def __init__(self, command: str, words: t.Iterable[str]) -> None:
        self.command = command
        self.parser = self._top = parser_for(command) if command in COMMANDS else Parser(prog="kubectl k3stoken")
        self.problems: list[str] = []
        self.awaited: argparse.Action | None = None  # The last flag, if its value is still to come.
        self.positionals: list[str] = []
        self._action: list[str] = []
        self._flags: list[str] = []
        self._verbosity = 0
        words = list(words)
        for at, word in enumerate(words):
            if word in self.actions and not self._action:
                self.parser = self.actions[word]
                self._read(words[:at])
                if self.awaits_command:
                    self._action = [word]
                    self._read(words[:at] + words[at + 1 :])
                    return
                self.parser = self._top
        self._read(words)

    @property
    def actions(self) -> t.Mapping[str, Parser]:
        """The subcommands that are still to be chosen from, as `show` is after `node`."""
        return self.parser.subcommands()

    @property
    def awaits_command(self) -> bool:
        """Whether there are only whole flags so far. An unknown one may have had a value, and is reported later."""
        return not self.awaited and (not self.positionals or bool(self.problems))

    def options(self) -> argparse.Namespace:
        if self.actions and "--help" not in self._flags:
            self.parser.error(f"choose an action: {', '.join(self.actions)}")
        if self.problems:
            self.parser.error(self.problems[0])
        rest = ["--", *self.positionals] if self.positionals else []
        options = self._top.parse_args([*self._action, *self._flags, *rest])
        options.verbosity = self._verbosity
        return options

    def _read(self, words: t.Sequence[str]) -> None:
        self.problems, self.positionals, self._flags, self.awaited, self._verbosity = [], [], [], None, 0
        pending = list(words)
        while pending:
            word = pending.pop(0)
            if word == "--":
                self.positionals += pending
                return
            if word == "-" or not word.startswith("-"):
                self.positionals.append(word)
            elif not self._read_verbosity(word, pending):
                self._read_flag(word, pending)

    def _read_verbosity(self, word: str, pending: list[str]) -> bool:
        """kubectl's `-v 2`, and Ansible's `-vv`."""
        if re.fullmatch(r"--?v", word) and pending and re.fullmatch(_LEVEL, pending[0]):
            word += pending.pop(0)
        if match := re.fullmatch(rf"--?v=?({_LEVEL})", word):
            self._verbosity = int(match[1])
        elif re.fullmatch(r"-v+|--v|--?verbose", word):
            self._verbosity += word.count("v")
        elif re.match(r"--?v=", word):
            self.problems.append("-v takes a number")
        else:
            return False
        return True

    def _read_flag(self, word: str, pending: list[str]) -> None:
        name, equals, text = word.partition("=")
        value = text if equals else None
        flag, action = self._find(name)
        if not action and not word.startswith("--") and not re.fullmatch(_MISSPELT, word):
            flag, action = self._find(word[:2])
            value = word[2:]
            if action and action.nargs == 0 and value[:1] != "-":
                pending.insert(0, f"-{value}")
                value = None
        if not action:
            self.problems.append(self._unknown(name))
            return
        if action.nargs == 0:
            self._flags = [each for each in self._flags if each != flag]
            try:
                if value is not None and not (dry_run_of if flag == "--dry-run" else _switch_of)(value):
                    return
            except argparse.ArgumentTypeError as error:
                self.problems.append(f"{flag}: {error}")
            value = None
        elif value is None and action.nargs != "?":
            # Go would take a flag for the value, and `--new-token $UNSET --check` would then rotate.
            if pending and not (pending[0].startswith("-") and self._find(pending[0].partition("=")[0])[1]):
                value = pending.pop(0)
            self.awaited = action if value is None and not pending else None
            value = "--" if value is None else value
        if value == "--":
            self.problems.append(f"{flag} needs a value")
        elif flag in self.parser._option_string_actions:
            long = "--help" if action.dest == "help" else flag
            self._flags.append(long if value is None else f"{long}={value}")

    def _find(self, name: str) -> tuple[str, argparse.Action | None]:
        stem = re.sub(r"^--?", "", name)
        flag = f"-{stem}" if len(stem) == 1 else f"--{stem}"
        action = self.parser._option_string_actions.get(flag)
        if not action and flag in (*_IDLE_VALUES.split(), *_IDLE_SWITCHES.split()):
            action = argparse.Action([flag], "", nargs=0 if flag in _IDLE_SWITCHES.split() else None)
        if not action and self.command in _OF_NO_CLUSTER:
            action = kube_flags().get(flag)
        return flag, action

    def _unknown(self, name: str) -> str:
        """It is repeated only if it cannot be a token."""
        import difflib

        flag = "--" + name.lstrip("-")
        if flag in kube_flags():
            return f"{flag} does not apply: this command does not go through a kubeconfig"
        shown = f" {name}" if re.fullmatch(r"--[a-z][a-z-]{1,24}|-[a-zA-Z]", name) else ""
        close = difflib.get_close_matches(flag, self.parser._option_string_actions, 1, 0.8)
        return f"unknown option{shown}" + "".join(f" (the nearest is {each})" for each in close)


def _switch_of(text: str, expected: str = "true or false") -> bool:
    if text.lower() not in _SWITCHES:
        raise argparse.ArgumentTypeError(f"it must be {expected}")
    return _SWITCHES[text.lower()]


def dry_run_of(text: str) -> str | bool:
    if text in ("client", "server"):
        return text
    return text.lower() != "none" and _switch_of(text, "client, server or none")


def kube_flags() -> t.Mapping[str, argparse.Action]:
    from .kubectl_flags import add_kube  # Slow to import, and most command lines get by without it.

    parser = Parser()
    add_kube(parser)
    return parser._option_string_actions


def read_line(words: t.Sequence[str]) -> Line | None:
    """The command is the first word that names one, and is no flag's value. None if there is no such word."""
    for at, word in enumerate(words):
        command = _ALIASES.get(word, word)
        if command not in (*COMMANDS, "help", "version"):
            continue
        before = Line(command, words[:at]) if at else None
        if before and before.problems and not before.awaited:
            before = Line("help", words[:at])  # It knows kubectl's flags.
        if not before or before.awaits_command:
            return Line(command, [*words[:at], *words[at + 1 :]])
    return None


def refuse_idle_kube_flags(options: argparse.Namespace, *accepted: str) -> None:
    """Whoever names a context expects that cluster, and only --discover goes by it."""
    if options.discover:
        return
    for action in kube_flags().values():
        flag = action.option_strings[-1]
        if flag not in accepted and getattr(options, action.dest, action.default) != action.default:
            advice = "The SSH user is given with -u." if flag == "--user" else "Add that, or leave it out."
            raise UsageError(f"{flag} is kubectl's flag, and counts only with --discover", advice)
