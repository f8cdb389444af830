"""Text as people's editors save it."""

from __future__ import annotations

import codecs
import re

from .._errors import InputError

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TOKEN_SHAPES = re.compile(r"K10.*::.*|[a-z0-9]{6}\.[a-z0-9]{16}|[0-9a-f]{32,}|[A-Za-z0-9+]{20,}=*", re.S)


def decode_text(content: bytes, name: str) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark."""
    encoding = next((encoding for mark, encoding in _BOMS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        raise InputError(f"{name} is not UTF-8 or UTF-16 text", "Save it as UTF-8.") from None


def read_file(path: str, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            return within_limit(file.read(limit + 1), path, limit)
    except OSError as error:
        if _TOKEN_SHAPES.fullmatch(path.strip()):
            raise InputError("What was given as a file's name looks like a token", "Give the file's path.") from None
        advice = "Run as a user who may read it." if isinstance(error, PermissionError) else "Check the path."
        raise InputError(f"Cannot read {path}: {error.strerror}", advice) from None


def within_limit(content: bytes, name: str, limit: int) -> bytes:
    if len(content) > limit:
        raise InputError(f"{name} is larger than the limit of {limit // 1024} KiB", "Check that it is the right file.")
    return content


TOKEN_FILE_LIMIT = 64 * 1024


def token_in(content: bytes, name: str) -> str:
    """The one line of a token file."""
    text = decode_text(within_limit(content, name, TOKEN_FILE_LIMIT), name).strip().strip("\x1a\u200b").strip()
    if not text:
        raise InputError(f"{name} is empty", "Put the token in it.")
    if len(text.splitlines()) > 1:
        raise InputError(f"{name} has more than one line", "Leave only the token in it.")
    return text
