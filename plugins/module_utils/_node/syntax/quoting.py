"""How to write any text at a place inside a word, for each kind of quoting that can be open there."""

from __future__ import annotations

import re

ESCAPED_IN_DOUBLE_QUOTES = '"\\`$'


def shell_bare(text: str) -> str:
    return re.sub(r"[^\w@%+=:,./\x80-\U0010ffff-]", r"\\\g<0>", text)


def shell_single(text: str) -> str:
    return text.replace("'", "'\"'\"'")


def shell_double(text: str) -> str:
    return re.sub(r'["\\`$]', r"\\\g<0>", text)


def _backslashed(text: str) -> str:
    return re.sub(r"""["'\\]""", r"\\\g<0>", text)


# systemd reads backslashes the same way in and out of quotes. These are three functions only so that a trace can
# tell which quote is open.
def unit_bare(text: str) -> str:
    return _backslashed(text)


def unit_single(text: str) -> str:
    return _backslashed(text)


def unit_double(text: str) -> str:
    return _backslashed(text)


def command_word(text: str) -> str:
    """A semicolon that stands alone would end the command."""
    return "\\x3b" if text == ";" else text


def specifiers(text: str) -> str:
    return text.replace("%", "%%")


def variables(text: str) -> str:
    return text.replace("$", "$$")
