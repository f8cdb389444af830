"""systemd's EnvironmentFile= syntax, which only looks like shell."""

from __future__ import annotations

import re

from . import quoting
from .text_with_origin import Char, Source, Text, check_utf8, decoded

NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_KEY = re.compile(r"[ \t\r\n]*(?:(?P<comment>[#;][^\r\n]*)|(?P<key>[^ \t\r\n][^=\r\n]*)(?P<equals>=)?)")
_NEXT_LINE_ASSIGNS = re.compile(r"\n[ \t]*[A-Za-z_]\w*[ \t]*=")

Assignment = tuple[str, Text, Char]  # The name, the value, and a place to point at.


def parse_env_file(source: Source) -> list[Assignment]:
    text, chars = source.text, source.chars()
    assignments, at = [], 0
    while match := _KEY.match(text, at):
        at = match.end()
        comment = match["comment"] or ""
        if (len(comment) - len(comment.rstrip("\\"))) % 2 and _NEXT_LINE_ASSIGNS.match(text, at):
            raise source.error(at, "a comment ends in a backslash, which hides the next line before systemd 254")
        if match["equals"]:
            name, anchor = match["key"].rstrip(" \t"), chars[at - 1]
            value, at = _value(text, chars, at)
            check_utf8(chars[match.start() : match.end()] + value)
            if NAME.fullmatch(name):  # So `export NAME=` is dropped.
                assignments.append((name, value, anchor))
    return assignments


def _value(text: str, chars: Text, at: int) -> tuple[Text, int]:
    value: Text = []
    while at < len(text) and text[at] not in "\r\n":
        if text[at] in " \t":
            at += 1
        elif text[at] in "'\"":
            at = _quoted(text, chars, at, value)
        else:
            return _bare(text, chars, at, value)
    return value, at


def _quoted(text: str, chars: Text, at: int, value: Text) -> int:
    quote = text[at]
    style = quoting.shell_single if quote == "'" else quoting.shell_double
    at += 1
    while at < len(text) and text[at] != quote:
        following = text[at + 1 : at + 2]
        if quote == '"' and text[at] == "\\" and following in quoting.ESCAPED_IN_DOUBLE_QUOTES + "\n":
            value += decoded(chars[at : at + 2], following.strip("\n"), style)
            at += 2
        else:
            value.append(chars[at].within(style))
            at += 1
    return at + 1


def _bare(text: str, chars: Text, at: int, value: Text) -> tuple[Text, int]:
    """From here to the end of the line, quotes are plain characters."""
    solid = len(value)
    while at < len(text) and text[at] not in "\r\n":
        width = 2 if text[at] == "\\" else 1
        raw = chars[at : at + width]
        value += decoded(raw, text[at + width - 1 : at + width].strip("\r\n"), quoting.shell_bare)
        if text[at] not in " \t":
            solid = len(value)
        at += width
    return value[:solid], at
