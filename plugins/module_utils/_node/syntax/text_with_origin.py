"""Text that remembers where each character came from, and how it was quoted there.

A value can pass through several syntaxes on its way to k3s: an environment file, then a variable in ExecStart.
Each parser adds its quoting to the trace, so that a new value can be written back through all of them.
"""

from __future__ import annotations

import codecs
import typing as t

from ..._errors import NodeError

Quoting = t.Callable[[str], str]


class Source:
    """A file's text. Encoding it again gives the same bytes."""

    def __init__(self, path: str, content: bytes, *, utf16: bool = False) -> None:
        marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        self.path = path
        self._encoding = marks.get(content[:2], "utf-8") if utf16 else "utf-8"
        self._errors = "surrogateescape" if self._encoding == "utf-8" else "surrogatepass"
        try:
            self.text = content.decode(self._encoding, self._errors)
        except UnicodeDecodeError:
            raise NodeError(f"{path} is cut-off UTF-16", "Save it as UTF-8.") from None
        if "\0" in self.text:
            raise self.error(self.text.index("\0"), "holds a NUL, as UTF-16 does", "Save it as UTF-8.")

    def chars(self) -> Text:
        return [Char(value, self, at, at + 1) for at, value in enumerate(self.text)]

    def error(self, offset: int, problem: str, next_step: str = "Correct it, then run again.") -> NodeError:
        line = self.text.count("\n", 0, offset) + 1
        return NodeError(f"{self.path}, line {line}: {problem}", next_step)

    def edited(self, edits: t.Iterable[Edit]) -> bytes:
        text = self.text
        for start, end, replacement in sorted({edit[1:] for edit in edits}, reverse=True):
            text = text[:start] + replacement + text[end:]
        return text.encode(self._encoding, self._errors)


class Char(t.NamedTuple):
    value: str
    source: Source
    start: int
    end: int
    quoting: tuple[Quoting, ...] = ()  # The syntax that read it last comes first.

    def within(self, quoting: Quoting) -> Char:
        return self._replace(quoting=(quoting, *self.quoting))

    def error(self, problem: str, next_step: str = "Correct it, then run again.") -> NodeError:
        return self.source.error(self.start, problem, next_step)


Text = list[Char]


class Edit(t.NamedTuple):
    source: Source
    start: int
    end: int
    replacement: str


def plain(text: t.Iterable[Char]) -> str:
    return "".join(char.value for char in text)


def check_utf8(text: Text) -> Text:
    """systemd drops a whole file over one setting in another encoding."""
    for char in text:
        if "\ud800" <= char.value <= "\udfff":
            raise char.error("this is not UTF-8", "Save the file as UTF-8.")
    return text


def decoded(raw: Text, value: str, quoting: Quoting) -> Text:
    """What an escape or a specifier stands for."""
    return [raw[0]._replace(value=each, end=raw[-1].end).within(quoting) for each in value]


def strip(text: Text, blanks: str | None = " \t\r\n") -> Text:
    whole = plain(text)
    return text[len(whole) - len(whole.lstrip(blanks)) : len(whole.rstrip(blanks))]


class Value:
    """A setting's value, and how to put another in its place."""

    def __init__(self, chars: Text, anchor: Char) -> None:
        self.text = plain(chars)
        self._chars = chars
        self.last = chars[-1] if chars else anchor

    @property
    def path(self) -> str:
        return self.last.source.path

    def error(self, problem: str, next_step: str = "Correct it, then run again.") -> NodeError:
        return self.last.error(problem, next_step)

    def edits(self, kept: int, ending: str) -> list[Edit]:
        """Keep this many characters, and put `ending` in place of the rest."""
        chars = self._chars[kept:]
        first, last = chars[0], chars[-1]
        for quoting in first.quoting:
            ending = quoting(ending)
        in_order = all(a.source is b.source and a.start <= b.start for a, b in zip(chars, chars[1:]))
        between = (first.source.text[a.end : b.start] for a, b in zip(chars, chars[1:]))
        if in_order and first.quoting == last.quoting and not "".join(between).strip("'\"\\"):
            return [Edit(first.source, first.start, last.end, ending)]
        # The value is pieced together. Its quotes and seams stay where they are.
        others = [
            Edit(c.source, c.start, c.end, "") for c in chars if (c.source, c.start) != (first.source, first.start)
        ]
        return [Edit(first.source, first.start, first.end, ending), *others]
