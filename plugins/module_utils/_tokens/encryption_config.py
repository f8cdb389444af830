"""The file encryption-config.json, in the form in which k3s writes it."""

from __future__ import annotations

import hashlib
import json
import typing as t

from .._errors import InputError
from .token_formats import fingerprint

AESCBC, SECRETBOX = "aescbc", "secretbox"


class Key(t.NamedTuple):
    provider: str
    name: str
    secret: str

    def __repr__(self) -> str:
        return f"Key({self.provider}, {self.name})"

    @property
    def id(self) -> str:
        return fingerprint(self.secret)

    @property
    def prefix(self) -> bytes:
        """With which a value begins in the datastore."""
        return f"k8s:enc:{self.provider}:v1:{self.name}:".encode()


def parse_keys(content: bytes) -> list[Key]:
    """The active key first. There are none where the first provider is `identity`, which encrypts nothing."""
    try:
        [resource] = json.loads(content)["resources"]
        providers = [
            (kind, each) for entry in resource["providers"] for kind, each in entry.items() if each is not None
        ]
        if resource["resources"] != ["secrets"] or {kind for kind, __ in providers} - {AESCBC, SECRETBOX, "identity"}:
            raise InputError("it has providers or resources that k3s does not manage", "Change its keys yourself.")
        if providers[0][0] == "identity":
            return []
        listed = ((kind, key) for kind, each in providers for key in each.get("keys", ()))
        return [Key(kind, key["name"] + "", key["secret"] + "") for kind, key in listed]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError("it is not in the form that k3s writes", "Change its keys yourself.") from None


def format_keys(keys: t.Sequence[Key]) -> bytes:
    by_provider: dict[str, list[dict[str, str]]] = {}
    for key in keys:
        by_provider.setdefault(key.provider, []).append({"name": key.name, "secret": key.secret})
    providers = [*({kind: {"keys": listed}} for kind, listed in by_provider.items()), {"identity": {}}]
    document = {
        "kind": "EncryptionConfiguration",
        "apiVersion": "apiserver.config.k8s.io/v1",
        "resources": [{"resources": ["secrets"], "providers": providers}],
    }
    return json.dumps(document, separators=(",", ":")).encode()


def digest_of(content: bytes) -> str:
    """As k3s has it in the state file and on the Node, and as the API server has it in its metrics."""
    return hashlib.sha256(content).hexdigest()
