"""A server's files of secrets encryption."""

from __future__ import annotations

import json

from .._errors import InputError, NodeError
from .._facts.encryption import secret_name
from .._facts.survey import EncryptionFacts, EncryptionKey
from .._printable_text import printable
from .._tokens.bootstrap_data import ENCRYPTION_CONFIG, ENCRYPTION_STATE
from .._tokens.encryption_config import Key, digest_of, parse_keys
from .k3s_server import Server


def survey_encryption(server: Server) -> EncryptionFacts | None:
    arguments = (argument.lstrip("-") for argument in server.node.settings("kube-apiserver-arg"))
    is_own = any(argument.startswith("encryption-provider-config=") for argument in arguments)
    content, keys = server.read(ENCRYPTION_CONFIG), []
    foreign = "a kube-apiserver-arg names an encryption configuration of your own" if is_own else None
    if content is None and not foreign:
        return None
    try:
        keys = [] if foreign else parse_keys(content or b"")
    except InputError as error:
        foreign = f"{server.path(ENCRYPTION_CONFIG)} cannot be changed safely, since {error.cause}"
    stage, __, digest = state_of(server).partition("-")
    return {
        "keys": key_facts(keys),
        "has_unused_key": not (keys or foreign) and b'"secret"' in (content or b""),
        "foreign": foreign,
        "digest": digest_of(content or b""),
        "stage": printable(stage) if digest == digest_of(content or b"") else None,
        "modified": server.modified(ENCRYPTION_CONFIG),
        "is_rewriting": False,
        "has_kubelet": not server.node.enabled("disable-agent"),
    }


def key_facts(keys: list[Key]) -> list[EncryptionKey]:
    return [{"id": key.id, "name": printable(key.name)} for key in keys]


def keys_in(content: bytes | None) -> list[Key]:
    try:
        return parse_keys(content or b"")
    except InputError:
        return []


def read_keys(server: Server) -> list[Key]:
    keys = keys_in(server.read(ENCRYPTION_CONFIG))
    if not keys:
        raise NodeError(f"{server.path(ENCRYPTION_CONFIG)} no longer has a key that k3s manages", "Run again.")
    return keys


def keys_to_send(server: Server) -> dict[str, str]:
    return {secret_name(key.id): json.dumps(key) for key in keys_in(server.read(ENCRYPTION_CONFIG))}


def state_of(server: Server) -> str:
    """The stage and the configuration's digest, with a hyphen between them."""
    return (server.read(ENCRYPTION_STATE) or b"").decode(errors="replace")


def config_digest(server: Server) -> str:
    return digest_of(server.read(ENCRYPTION_CONFIG) or b"")
