"""Text as a terminal can safely show it."""

from __future__ import annotations

import typing as t

_NAMES_SHOWN = 10


def printable(text: str) -> str:
    """With escapes in place of anything that could drive a terminal or break a line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def listing(names: t.Iterable[str]) -> str:
    every = list(names)
    more = len(every) - _NAMES_SHOWN
    return ", ".join(every[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
