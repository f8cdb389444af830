"""As much of the shell as init scripts, wrappers and their environment files need. Anything more is refused."""

from __future__ import annotations

import os
import re
import typing as t

from ..files_and_commands import Machine
from . import quoting
from .env_file import NAME, Assignment
from .text_with_origin import Char, Source, Text, decoded, plain

_BEYOND = "Keep to plain assignments here, or change the token by hand."
_GAP = re.compile(r"(?:[ \t]|\\\n)*(?:#[^\n]*)?")
_OPERATOR = re.compile(r"&&|\|\||[;\n]")
_REDIRECT = re.compile(r"[0-9]?(?:>>|>&|>|<)[ \t]*")
_FUNCTION = re.compile(r"(\w+)[ \t]*\(\)\s*\{(?:[^\n]*[; \t]\}[ \t]*$|.*?^\})", re.S | re.M)
_VARIABLE = re.compile(r"\$(?:([A-Za-z_]\w*)|\{([A-Za-z_]\w*)(?::([-=])([^{}$`'\"\\]*))?\})", re.A)
_CHANGES_THE_START = re.compile(
    r"\A(?:start)\b|command(?:_args\w*)?=|(?:K3S|RKE2)_\w+=|(?:^|[;\s])(?:\.|source)\s", re.M
)
_ALL_ARGUMENTS = re.compile(r"""("?)\$(?:@|\{@\})\1(?=[\s;]|\Z)""")
_STRICTNESS = re.compile(r"(?:[-+][euxv]+ ?|[-+][euxv]*o (?:pipefail|errexit|nounset|xtrace) ?)+")
_NO_BEARING = ("true", "sleep", "mkdir", "modprobe", "swapoff", "sysctl")
_MOST_NESTING = 8
_LONGEST_WORD = 100_000


class Shell:
    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self._exported: set[str] = set()
        self._exports_all = False
        self._depth = 0
        self._arguments: list[Text] | None = None
        self.directory = "/"
        self.variables: dict[str, Text] = {}
        self.assignments: list[Assignment] = []

    @property
    def environment(self) -> dict[str, Text]:
        return {name: value for name, value in self.variables.items() if name in self._exported}

    def source(self, source: Source) -> None:
        self._script(source.chars())

    def _script(self, chars: Text) -> None:
        text, at = plain(chars), 0
        conditions: list[bool] = []
        succeeded, runs = True, True
        while at < len(text):
            at = _skip_gap(text, at)
            function = _FUNCTION.match(text, at)
            if function:
                if _CHANGES_THE_START.search(function[0]):
                    raise chars[at].error(f"the function {function[1]} may change how k3s starts", _BEYOND)
                at = function.end()
                continue
            words, at = self._words(chars, text, at)
            while words and plain(words[0]) in ("if", "then", "else", "fi"):
                keyword = words.pop(0)
                if plain(keyword) == "then":
                    conditions.append(succeeded)
                elif plain(keyword) != "if":
                    if not conditions:
                        raise keyword[0].error(f"{plain(keyword)} has no if")
                    conditions[-1:] = [not conditions[-1]] if plain(keyword) == "else" else []
            if words and runs and all(conditions):
                succeeded = self._run(words, chars[min(at, len(chars)) - 1])
            operator = _OPERATOR.match(text, at)
            at = operator.end() if operator else at
            runs = {"&&": succeeded, "||": not succeeded}.get(operator[0] if operator else "", True)

    def evaluate(self, value: Text) -> list[Text]:
        """The words of a variable as `eval` gives them, after the shell has put its lines on one."""
        chars = [char._replace(value=" ") if char.value in "\t\n" else char for char in value]
        words, at = self._words(chars, plain(chars), 0)
        if at < len(chars):
            raise chars[at].error("the arguments hold a second command", _BEYOND)
        return words

    def _run(self, words: list[Text], anchor: Char) -> bool:
        name, *arguments = map(plain, words)
        if name in (".", "source", "sourcex") and arguments:
            self._include(os.path.join(self.directory, arguments[-1]), anchor, optional="-e" in arguments)
        elif name in ("[", "test") and arguments[:1] in (["-f"], ["-e"], ["-r"]) and arguments[2:] in ([], ["]"]):
            return len(arguments) > 1 and self._machine.exists(os.path.join(self.directory, arguments[1]))
        elif name == "set" and " ".join(arguments) in ("-a", "+a", "-o allexport", "+o allexport"):
            self._exports_all = arguments[0].startswith("-")
        elif name == "export":
            for word in words[1:]:
                self._exported.add(plain(word).partition("=")[0])
                self._assign(word)
        elif name not in (":", "ulimit", "umask") and not all(map(self._assign, words)):
            raise anchor.error("this shell command is beyond what can be read with certainty", _BEYOND)
        return True

    def _include(self, path: str, anchor: Char, *, optional: bool) -> None:
        content = self._machine.read(path)
        if (content is None and not optional) or self._depth == _MOST_NESTING:
            raise anchor.error("the file that is sourced here is missing, or sources itself")
        self._depth += 1
        self.source(Source(path, content or b""))
        self._depth -= 1

    def _assign(self, word: Text) -> bool:
        name, equals, __ = plain(word).partition("=")
        if not equals or not NAME.fullmatch(name):
            return False
        self.variables[name] = word[len(name) + 1 :]
        self.assignments.append((name, self.variables[name], word[0]))
        if self._exports_all:
            self._exported.add(name)
        return True

    def _words(self, chars: Text, text: str, at: int) -> tuple[list[Text], int]:
        """Up to the end of the command, without redirections."""
        words: list[Text] = []
        while (at := _skip_gap(text, at)) < len(text) and not _OPERATOR.match(text, at):
            if self._arguments is not None and (everything := _ALL_ARGUMENTS.match(text, at)):
                words, at = words + self._arguments, everything.end()
                continue
            variable = _VARIABLE.match(text, at)
            if variable and text[variable.end() : variable.end() + 1] in " \t\n;":
                words, at = words + _fields(self._expand(variable, chars)), variable.end()
                continue
            redirect = _REDIRECT.match(text, at)
            start = redirect.end() if redirect else at
            word, at = self._word(chars, text, start)
            if not redirect and (word or set(text[start:at]) & set("'\"")):
                words.append(word)
        return words, at

    def _word(self, chars: Text, text: str, at: int) -> tuple[Text, int]:
        word: Text = []
        quote, start = "", at
        while at < len(text) and (quote or (text[at] not in " \t<>" and not _OPERATOR.match(text, at))):
            style = {"": quoting.shell_bare, "'": quoting.shell_single, '"': quoting.shell_double}[quote]
            char, following, width = text[at], text[at + 1 : at + 2], 1
            if char == quote or (not quote and char in "'\""):
                quote = "" if quote else char
            elif quote == "'":
                word.append(chars[at].within(style))
            elif char == "\\" and following and (not quote or following in quoting.ESCAPED_IN_DOUBLE_QUOTES + "\n"):
                word += decoded(chars[at : at + 2], following.strip("\n"), style)
                width = 2
            elif variable := _VARIABLE.match(text, at):
                value = self._expand(variable, chars)
                if not quote and not re.match(r"\w+=", text[start:at]) and re.search(r"\s", plain(value)):
                    raise chars[at].error("an unquoted variable holds several words", _BEYOND)
                word += value
                width = len(variable[0])
            elif char == "`" or re.match(r"\$[\w({@*#?$!-]", char + following) or (not quote and char in "()&|"):
                raise chars[at].error("this shell syntax is beyond what can be read with certainty", _BEYOND)
            else:
                word.append(chars[at].within(style))
            at += width
            if len(word) > _LONGEST_WORD:
                raise chars[start].error("this value is too long")
        if quote:
            raise chars[start].error("a quote is not closed")
        return word, at

    def _expand(self, variable: t.Match[str], chars: Text) -> Text:
        name = variable[1] or variable[2]
        default = [char.within(quoting.shell_double) for char in chars[slice(*variable.span(4))]] if variable[3] else []
        value = self.variables.get(name) or default
        if variable[3] == "=":
            self.variables[name] = value
        return value


class Wrapper(Shell):
    """A shell that sets variables, and ends by starting one command."""

    def __init__(self, machine: Machine, environment: t.Mapping[str, Text], directory: str) -> None:
        super().__init__(machine)
        self.variables.update(environment)
        self._exported.update(environment)
        self._replaced = False
        self.directory = directory
        self.command: list[Text] = []

    def wrap(self, script: Text, arguments: list[Text]) -> None:
        self._arguments = arguments
        self._script(script)

    def start(self, words: list[Text]) -> None:
        """Assignments before a command are for its environment."""
        while words and self._assign(words[0]):
            self._exported.add(plain(words[0]).partition("=")[0])
            words = words[1:]
        self._replaced = bool(words) and plain(words[0]) == "exec"
        self.command = words[self._replaced :]

    def _run(self, words: list[Text], anchor: Char) -> bool:
        name, *arguments = map(plain, words)
        if self._replaced:
            return True
        if self.command:
            raise self.command[0][0].error("this shell command is beyond what can be read with certainty", _BEYOND)
        if name in _NO_BEARING or (name == "set" and _STRICTNESS.fullmatch(" ".join(arguments))):
            return True
        if name == "cd" and len(arguments) == 1:
            self.directory = os.path.normpath(os.path.join(self.directory, arguments[0]))
        elif name in (".", "source", "[", "test", "set", "export", ":", "ulimit", "umask") or all(
            NAME.fullmatch(word.partition("=")[0]) and "=" in word for word in (name, *arguments)
        ):
            return super()._run(words, anchor)
        else:
            self.start(words)
            if self.command and not self.command[0]:
                raise anchor.error("this command has no name")
        return True


def _fields(value: Text) -> list[Text]:
    """The words of a variable that stands alone and unquoted."""
    return [value[slice(*field.span())] for field in re.finditer(r"[^ \t\n]+", plain(value))]


def _skip_gap(text: str, at: int) -> int:
    return t.cast("t.Match[str]", _GAP.match(text, at)).end()
