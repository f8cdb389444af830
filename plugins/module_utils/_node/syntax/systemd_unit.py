"""systemd's unit file syntax: lines, words, specifiers and variables."""

from __future__ import annotations

import re
import typing as t

from . import quoting
from .text_with_origin import Char, Quoting, Source, Text, check_utf8, decoded, plain, strip

_LINE = re.compile(r"([^\r\n]*)(?:\r\n|\n\r|\r|\n|\Z)")
_BLANKS = " \t\r\n"
_LETTER_ESCAPES = dict(zip("abfnrtvs\\\"'", "\a\b\f\n\r\t\v \\\"'"))
_NUMBER_ESCAPE = re.compile(
    r"x([0-9a-fA-F]{2})|u([0-9a-fA-F]{4})|U(00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4})|([0-3][0-7]{2})"
)
_QUOTING: dict[str, Quoting] = {"": quoting.unit_bare, "'": quoting.unit_single, '"': quoting.unit_double}
_VARIABLE = re.compile(r"\$\$|\$\{([^}:]*)\}|\$\{[^}:]*:?|\$?.", re.S)


class Setting(t.NamedTuple):
    key: str
    value: Text
    anchor: Char


def parse_section(source: Source, wanted: str) -> list[Setting]:
    settings, section = [], ""
    for line in _logical_lines(source):
        text = plain(line)
        if text.startswith("["):
            if not text.endswith("]"):
                raise line[0].error("a section header is not closed")
            section = text[1:-1]
        elif section == wanted and "=" in text:
            equals = text.index("=")
            settings.append(Setting(text[:equals].strip(_BLANKS), strip(line[equals + 1 :]), line[0]))
    return settings


def _logical_lines(source: Source) -> t.Iterator[Text]:
    chars = source.chars()
    joined: Text = []
    for match in _LINE.finditer(source.text):
        if match[1].lstrip(_BLANKS)[:1] in ("#", ";"):
            continue  # Also between continued lines.
        joined += chars[match.start(1) + match[1].startswith("\ufeff") : match.end(1)]
        if (len(match[1]) - len(match[1].rstrip("\\"))) % 2:
            joined[-1] = joined[-1]._replace(value=" ")
        else:
            yield check_utf8(strip(joined))
            joined = []


def split_words(text: Text, syntax: str) -> t.Iterator[Text]:
    """For a `command`, for `environment` assignments, or for the value of a `variable` that stands as a word."""
    if syntax == "command":
        text = [char.within(quoting.command_word) for char in text]
    whole, at = plain(text), 0
    while True:
        while at < len(whole) and whole[at] in _BLANKS:
            at += 1
        if at == len(whole):
            return
        if syntax == "command" and whole[at : at + 2].rstrip(_BLANKS) == ";":
            raise text[at].error("ExecStart has more than one command")
        if syntax == "command" and whole[at : at + 3].rstrip(_BLANKS) == "\\;":
            yield decoded(text[at : at + 2], ";", quoting.unit_bare)
            at += 2
            continue
        word, at = _word(text, whole, at, syntax)
        if word is None:
            return
        yield word


def _word(text: Text, whole: str, at: int, syntax: str) -> tuple[Text | None, int]:
    word: Text = []
    quote = ""
    while at < len(whole) and (quote or whole[at] not in _BLANKS):
        if whole[at] == "\\":
            escape = (whole[at + 1 : at + 2], 2) if syntax == "variable" else _escape(text[at], whole, at + 1)
            if escape is None and syntax == "environment":
                return None, at  # systemd drops the rest of the line.
            value, width = escape or (whole[at : at + 2], 2)
            word += decoded(text[at : at + width], value, _QUOTING[quote])
            at = min(at + width, len(whole))
            continue
        if whole[at] == quote or (not quote and whole[at] in "'\""):
            quote = "" if quote else whole[at]
        else:
            word.append(text[at].within(_QUOTING[quote]))
        at += 1
    if quote and syntax == "command":
        raise text[-1].error("a quote in ExecStart is not closed")
    return (None if quote and syntax == "environment" else word), at


def _escape(backslash: Char, whole: str, at: int) -> tuple[str, int] | None:
    if whole[at : at + 1] in _LETTER_ESCAPES:
        return _LETTER_ESCAPES[whole[at]], 2
    match = _NUMBER_ESCAPE.match(whole, at)
    code = match and int(match[match.lastindex or 0], 8 if match[4] else 16)
    if not match or not code:
        return None
    if (code > 127 and (match[1] or match[4])) or 0xD800 <= code <= 0xDFFF:
        raise backslash.error("an escape stands for part of a character", "Write the character itself.")
    return chr(code), 1 + len(match[0])


def expand_specifiers(word: Text, specifiers: t.Mapping[str, str]) -> Text:
    expanded: Text = []
    for match in re.finditer(r"%([%A-Za-z0-9])|%?.", plain(word), re.S):
        raw = word[match.start() : match.end()]
        if match[1] is None:
            expanded += [char.within(quoting.specifiers) for char in raw]
        elif match[1] == "%" or match[1] in specifiers:
            expanded += decoded(raw, specifiers.get(match[1], "%"), quoting.specifiers)
        else:
            raise raw[0].error(
                "a percent sign starts a specifier whose value is not certain",
                "If the sign itself is meant, double it.",
            )
    return expanded


def expand_variables(words: t.Iterable[Text], environment: t.Mapping[str, Text]) -> list[Text]:
    expanded: list[Text] = []
    for word in words:
        text = plain(word)
        if text.startswith("$") and text[1:2] not in ("{", "$"):
            expanded += split_words(environment.get(text[1:], []), "variable")
            continue
        result: Text = []
        for match in _VARIABLE.finditer(text):
            raw = word[match.start() : match.end()]
            if match[1] is not None:
                result += environment.get(match[1], [])
            elif match[0] == "$$":
                result += decoded(raw, "$", quoting.variables)
            else:
                result += [char.within(quoting.variables) for char in raw]
        expanded.append(result)
    return expanded
