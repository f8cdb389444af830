"""Find passwords in any data: plain, or inside base64, gzip and data URLs, however those are nested."""

from __future__ import annotations

import binascii
import codecs
import json
import re
import typing as t
import urllib.parse
import zlib

from .token_formats import fingerprint

UNPACK_LIMIT = 8 * 1024 * 1024  # For all the layers of one file or object together.
_DEEPEST = 12
_GZIP = b"\x1f\x8b\x08"
_SHORT = 12  # A shorter password may be any word or number, so it counts only where a token would stand.
_MOST_GUESSES = 20
_ESCAPES = {b"\\n": b"\n", b"\\r": b"\r", b"\\t": b"\t", b"\\/": b"/", b'\\"': b'"', b"\\u003d": b"="}
_LETTER = rb"[A-Za-z0-9+/]"
_DATA_URL = re.compile(rb'data:[\w/;=+.-]{0,100},([^\s"]{1,1048576})')
_BEFORE_A_TOKEN = re.compile(rb"(?i)token|\W-t\b|::(?:server|node):")
_WRITTEN_AS_A_TOKEN = re.compile(
    rb"""(?:(?:K3S|RKE2)_(?:AGENT_)?TOKEN["']?[=:]|--(?:agent-)?token["']?[=\s]|\b(?:cluster_)?token["']?:)"""
    rb"""[\s"'\\]{0,40}(?!K10|__|[{%<@])([^\s"'\\,;$]{1,256})|K10[0-9a-f]{64}::\w{1,6}:([^\s"'\\,;]{1,256})"""
)


class Found(t.NamedTuple):
    tokens: list[str]  # Fingerprints.
    whole: bool  # False if some of it was too large or too deep to unpack.


class PasswordSearch:
    def __init__(self, passwords: t.Iterable[str], *, guess: bool = False) -> None:
        """With `guess`, whatever is written as a token counts too: an agent does not know its earlier ones."""
        self._spellings = {password: _spellings(password) for password in passwords}
        self._guess = guess
        shortest = max(6, min([len(password) * 4 // 3 for password in self._spellings] + [24]))
        # Only a long line may go on in the next, or any two words would be taken for one.
        self._base64 = re.compile(rb"%s{%d,}(?:(?<=%s{60})\s+%s+(?![\w+/:]))*" % (_LETTER, shortest, _LETTER, _LETTER))
        self._room, self._whole = UNPACK_LIMIT, True

    def search(self, *parts: bytes) -> Found:
        self._room, self._whole = UNPACK_LIMIT, True
        known: set[str] = set()
        guessed: set[str] = set()
        for layer in (layer for part in parts for layer in self._layers(part, 0)):
            known.update(password for password, forms in self._spellings.items() if _holds(layer, forms))
            for __, match in zip(range(_MOST_GUESSES), _WRITTEN_AS_A_TOKEN.finditer(layer) if self._guess else ()):
                guessed.add((match[1] or match[2]).decode(errors="surrogateescape"))
        return Found(sorted(map(fingerprint, {*known, *sorted(guessed)[:_MOST_GUESSES]})), self._whole)

    def _layers(self, content: bytes, depth: int) -> t.Iterator[bytes]:
        if depth > _DEEPEST:
            self._whole = False
            return
        if content.startswith(_GZIP):
            yield from self._layers(self._gunzip(content), depth + 1)
            return
        yield content
        text = _unescaped(content)
        if text != content:
            yield text
        # One search of all the pieces costs far less than one of each.
        pieces = bytearray()
        for piece in self._decoded(text):
            if not self._take(len(piece)):
                break
            if piece.startswith(_GZIP):
                yield from self._layers(piece, depth + 1)
            else:
                pieces += piece + b"\n"
        if pieces:
            yield from self._layers(bytes(pieces), depth + 1)

    def _decoded(self, text: bytes) -> t.Iterator[bytes]:
        for url in _DATA_URL.finditer(text):
            if b"%" in url[1]:
                yield urllib.parse.unquote_to_bytes(url[1])
        for run in self._base64.finditer(text):
            letters = run[0].translate(None, b" \t\r\n\f\v")
            yield binascii.a2b_base64(letters[: len(letters) - (len(letters) % 4 == 1)] + b"==")

    def _gunzip(self, content: bytes) -> bytes:
        members = []
        while content.startswith(_GZIP) and self._room:
            stream = zlib.decompressobj(zlib.MAX_WBITS | 16)
            try:
                members.append(stream.decompress(content, self._room + 1))
            except zlib.error:  # Nothing else can read it either.
                return b"".join(members)
            # Each member is charged for what follows it too, since that is copied.
            self._take(len(members[-1]) + len(stream.unused_data))
            content = stream.unused_data
        self._whole &= not content.startswith(_GZIP)
        return b"".join(members)

    def _take(self, size: int) -> bool:
        fits = size <= self._room
        self._room, self._whole = max(0, self._room - size), self._whole and fits
        return fits


def _spellings(password: str) -> list[bytes]:
    """As it is, and as JSON, Go's JSON, YAML, systemd, the shell and URLs write it."""
    in_json = json.dumps(password)[1:-1]
    forms = {
        password,
        in_json,
        re.sub("[<>&]", lambda match: f"\\u{ord(match[0]):04x}", in_json),
        password.replace("'", "''"),
        password.replace("%", "%%"),
        password.replace("%", "%%").replace("$", "$$"),
        re.sub(r'["\\`$]', r"\\\g<0>", password),
        urllib.parse.quote(password, safe="", errors="surrogateescape"),
    }
    return [form.encode(errors="surrogateescape") for form in forms]


def _holds(content: bytes, spellings: list[bytes]) -> bool:
    for spelling in (each for each in spellings if each in content):
        # Not as part of a longer word: the next token may well be this one with an ending.
        alone = rb"(?:(?<![A-Za-z0-9])(?<![A-Za-z0-9][-_])|(?<=%[0-9A-F]{2}))" + re.escape(spelling)
        for match in re.finditer(alone + rb"(?![-_]?[A-Za-z0-9])", content):
            start, end = match.span()
            before, after = content[max(0, start - 80) : start], content[end : end + 1]
            is_a_line = before[-1:] in b"\n" and after in b"\r\n"
            if len(spelling) >= _SHORT or is_a_line or _BEFORE_A_TOKEN.search(before):
                return True
    return False


def _unescaped(content: bytes) -> bytes:
    """Text inside a JSON or YAML string, or in UTF-16, as plain text."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    if b"\\" in content:
        for escape, character in _ESCAPES.items():
            content = content.replace(escape, character)
    return content
