"""What every store is asked, and what it answers."""

from __future__ import annotations

import typing as t

from ...module_utils._errors import InputError
from ...module_utils._tokens.token_formats import Token, k10, parse_token, password_token


class Secret(t.NamedTuple):
    fingerprint: str
    password: str  # At a check, a stand-in.

    def __repr__(self) -> str:
        return f"Secret({self.fingerprint})"


Secrets = t.Mapping[str, t.Optional[Secret]]  # By role. None where the cluster has no such token.


class Outcome(t.NamedTuple):
    changed: bool | None = False  # None where the store does not say.
    message: str = ""


class Store(t.Protocol):
    def check(self, secrets: Secrets) -> None:
        """Raise what the other two would raise, as far as that is known with nothing written."""

    def keep_pending(self, secrets: Secrets) -> Outcome:
        """Beside the current tokens, which the cluster still has."""

    def make_current(self, secrets: Secrets) -> Outcome:
        """Also drops pending tokens, whichever run left them."""


class Cluster(t.NamedTuple):
    ca_hash: str | None
    known: t.Mapping[str, str]  # The role of each password that the servers hold, by fingerprint.


def pending_name(name: str) -> str:
    return f"{name}_pending"


def token_of(value: object) -> Token | None:
    """What a store holds may be a placeholder, or no text at all."""
    if not isinstance(value, str) or not value.strip():
        return None
    try:
        return parse_token(value.strip())
    except InputError:
        return password_token(value)


def in_form_of(old: object, role: str, secret: Secret, cluster: t.Callable[[], Cluster]) -> str:
    """A K10 token stays one, since nodes that join with it check the CA by its hash."""
    token = token_of(old)
    if not token or not token.ca_hash:
        return secret.password
    user = token.username or ("server" if role == "server" else "node")
    return k10(cluster().ca_hash or token.ca_hash, secret.password, user)


def written_to(path: str, values: t.Mapping[str, object]) -> Outcome:
    names = ", ".join(name for name, value in values.items() if value is not None)
    return Outcome(True, f"wrote {names} to {path}")
