"""Bootstrap tokens, and the Secrets that hold them."""

from __future__ import annotations

import binascii
import re
import typing as t

from .._errors import InputError
from .timestamps import parse_timestamp, timestamp
from .token_formats import BOOTSTRAP_ID, BOOTSTRAP_TOKEN, parse_token

SECRET_TYPE = "bootstrap.kubernetes.io/token"
SECRET_PREFIX = "bootstrap-token-"
NAME_LABEL = "k3stoken.fleet/name"
USAGES = ("authentication", "signing")
DEFAULT_TTL = 24 * 3600.0
_USAGE_PREFIX = "usage-bootstrap-"
_GROUP = re.compile(r"system:bootstrappers:[a-z0-9:-]{0,255}[a-z0-9]")
_LABEL_VALUE = re.compile(r"[A-Za-z0-9](?:[A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?")


class BootstrapToken(t.NamedTuple):
    id: str
    secret: str
    name: str | None = None
    description: str = ""
    expires: float | None = None
    usages: tuple[str, ...] = USAGES
    groups: tuple[str, ...] = ()
    problem: str | None = None  # Why Kubernetes takes the Secret for malformed.
    created: str | None = None
    version: str | None = None

    def __repr__(self) -> str:
        return f"BootstrapToken({self.id})"

    @property
    def text(self) -> str:
        return f"{self.id}.{self.secret}"

    def has_expired(self, now: float) -> bool:
        return self.expires is not None and self.expires <= now

    def unusable(self, now: float, usage: str = "authentication") -> str | None:
        if self.problem or self.has_expired(now):
            return self.problem or f"it expired at {timestamp(self.expires or 0)}"
        return None if usage in self.usages else f"it lacks the {usage} usage"

    def describe(self) -> dict[str, t.Any]:
        """Without the secret."""
        return {
            "id": self.id,
            "name": self.name,
            "description": self.description,
            "expires": None if self.expires is None else timestamp(self.expires),
            "usages": list(self.usages),
            "groups": list(self.groups),
            "valid": self.problem is None,
            "problem": self.problem,
        }

    def data(self) -> dict[str, str | None]:
        """The Secret's data. None stands for a key that must be absent."""
        values = {
            "token-id": self.id,
            "token-secret": self.secret,
            "description": self.description,
            "expiration": "" if self.expires is None else timestamp(self.expires),
            "auth-extra-groups": ",".join(self.groups),
            **{_USAGE_PREFIX + usage: "true" if usage in self.usages else "" for usage in USAGES},
        }
        return {key: binascii.b2a_base64(text.encode(), newline=False).decode() or None for key, text in values.items()}


def from_secret(secret: t.Mapping[str, t.Any]) -> BootstrapToken:
    metadata = secret["metadata"]
    data = {key: _decode(value) for key, value in (secret.get("data") or {}).items()}
    token_id, expiration = metadata["name"].removeprefix(SECRET_PREFIX), data.get("expiration")
    groups = tuple(data["auth-extra-groups"].split(",")) if data.get("auth-extra-groups") else ()
    expires = parse_timestamp(expiration) if expiration else None
    token_secret, problem = data.get("token-secret", ""), None
    if secret.get("type") != SECRET_TYPE:
        problem = f"its Secret's type is not {SECRET_TYPE}"
    elif token_id == metadata["name"] or token_id != data.get("token-id"):
        problem = "its Secret's name is not bootstrap-token-<token-id>"
    elif not BOOTSTRAP_TOKEN.fullmatch(f"{token_id}.{token_secret}"):
        problem = "its token-id or token-secret is missing or misshapen"
    elif expiration and expires is None:
        problem = "its expiration is not an RFC 3339 date"
    elif not all(map(_GROUP.fullmatch, groups)):
        problem = "one of its groups is not of the form system:bootstrappers:<name>"
    usages = [usage for usage in USAGES if data.get(_USAGE_PREFIX + usage) == "true"]
    name = (metadata.get("labels") or {}).get(NAME_LABEL)
    stamps = metadata.get("creationTimestamp"), metadata.get("resourceVersion")
    return BootstrapToken(
        token_id, token_secret, name, data.get("description", ""), expires, tuple(usages), groups, problem, *stamps
    )


def _decode(value: str | None) -> str:
    try:
        return binascii.a2b_base64(value or "").decode(errors="replace")
    except ValueError:
        return "?"


def bootstrap_text(text: str) -> str:
    """`id.secret`, from that or from its K10 form."""
    token = parse_token(text)
    if token.kind != "bootstrap":
        raise InputError(
            "That is not a bootstrap token", "Give one of the form [a-z0-9]{6}.[a-z0-9]{16}, bare or as K10."
        )
    return token.secret


def id_of(text: str) -> str:
    return text if BOOTSTRAP_ID.fullmatch(text) else bootstrap_text(text)[:6]


def check_name(name: str) -> str:
    if not _LABEL_VALUE.fullmatch(name):
        raise InputError(
            f"The name {name!a} cannot be a label",
            "Use at most 63 letters, digits, dots, dashes and underscores, with a letter or digit at each end.",
        )
    return name


def check_usages(usages: t.Iterable[str]) -> tuple[str, ...]:
    checked = tuple(sorted(set(usages)))
    if not checked or not set(checked) <= set(USAGES):
        raise InputError(f"The usages {list(checked)!a} are not valid", "Give authentication, signing, or both.")
    return checked


def check_groups(groups: t.Iterable[str]) -> tuple[str, ...]:
    checked = tuple(dict.fromkeys(groups))
    for group in checked:
        if not _GROUP.fullmatch(group):
            raise InputError(
                f"The group {group!a} would make the token fail to authenticate",
                "Groups are system:bootstrappers:<name>, in lower case letters, digits, colons and dashes.",
            )
    return checked
