"""The forms of a k3s token: a password or a bootstrap token, bare or behind `K10<CA hash>::`."""

from __future__ import annotations

import hashlib
import re
import typing as t
from os import urandom

from .._errors import InputError

BOOTSTRAP_ID = re.compile(r"[a-z0-9]{6}")
BOOTSTRAP_TOKEN = re.compile(r"[a-z0-9]{6}\.[a-z0-9]{16}")
_PREFIX = "K10"
_FORMS = "A token is a password, <id>.<secret>, or K10<CA hash>::<user>:<password>. Check that it was copied whole."
_ALPHABET = "abcdefghijklmnopqrstuvwxyz0123456789"


class Token(t.NamedTuple):
    kind: str  # password or bootstrap
    secret: str  # The password, or id.secret.
    ca_hash: str = ""
    username: str = ""
    prefix: str = ""  # All that stands before the secret.

    def __repr__(self) -> str:
        return f"Token({self.kind}, {self.fingerprint})"

    @property
    def is_k10(self) -> bool:
        return bool(self.prefix)

    @property
    def id(self) -> str | None:
        return self.secret[:6] if self.kind == "bootstrap" else None

    @property
    def fingerprint(self) -> str:
        return self.id or fingerprint(self.secret)

    @property
    def text(self) -> str:
        return self.prefix + self.secret


def fingerprint(password: str) -> str:
    """k3s's own name for a password, as in its datastore key."""
    return hashlib.sha256(password.encode(errors="surrogateescape")).hexdigest()[:12]


def parse_token(text: str) -> Token:
    """Exactly as k3s does: nothing is trimmed."""
    if not text:
        raise InputError("The token must not be empty", _FORMS)
    if not text.startswith(_PREFIX):
        return Token("bootstrap" if BOOTSTRAP_TOKEN.fullmatch(text) else "password", text)
    ca_hash, separator, credentials = text[len(_PREFIX) :].partition("::")
    if not separator:
        ca_hash, credentials = "", ca_hash
    if len(ca_hash.encode(errors="surrogateescape")) not in (0, 64):
        raise InputError("The token starts with K10, but has an invalid token CA hash length", _FORMS)
    if BOOTSTRAP_TOKEN.fullmatch(credentials):
        return Token("bootstrap", credentials, ca_hash, "", text[: -len(credentials)])
    username, __, password = credentials.partition(":")
    if not password:
        raise InputError("The token starts with K10, but has an invalid token format", _FORMS)
    return Token("password", password, ca_hash, username, text[: -len(password)])


def password_token(password: str) -> Token:
    """A token that is this password, whatever it looks like."""
    return Token("password", password)


def k10(ca_hash: str, password: str, username: str = "server") -> str:
    return f"{_PREFIX}{ca_hash}::{username}:{password}"


def k10_bootstrap(ca_hash: str, bootstrap_token: str) -> str:
    return f"{_PREFIX}{ca_hash}::{bootstrap_token}"


def generate_password() -> str:
    return urandom(16).hex()


def generate_bootstrap_token() -> str:
    characters = ""
    while len(characters) < 22:
        # Bytes past the last whole multiple of 36 would favour some letters.
        characters += "".join(_ALPHABET[byte % 36] for byte in urandom(32) if byte < 252)
    return f"{characters[:6]}.{characters[6:22]}"


def new_password(text: str, ca_hash: str | None, *, allow_bootstrap: bool = False) -> str:
    """The password in a proposed token, if k3s can take it safely. Without a CA hash, any cluster's will do."""
    advice = "Give a plain password, or leave it out to have one generated."
    if not text:
        raise InputError("The new token is empty", advice)
    if not text.isprintable() or " " in text:
        raise InputError("The new token holds white space or control characters", advice)
    try:
        token = parse_token(text)
    except InputError:
        raise InputError("The new token starts with K10, but is not a whole token", advice) from None
    if BOOTSTRAP_TOKEN.fullmatch(token.secret) and not (allow_bootstrap and token.kind == "bootstrap"):
        raise InputError("The new token is shaped like a bootstrap token, which no server can start with", advice)
    if token.secret.startswith(_PREFIX):
        raise InputError("The password inside the new token starts with K10, which k3s would misread", advice)
    if token.is_k10 and (not token.ca_hash or token.ca_hash != (ca_hash or token.ca_hash)):
        raise InputError("The new token starts with K10, but does not have this cluster's CA hash", advice)
    return token.secret
