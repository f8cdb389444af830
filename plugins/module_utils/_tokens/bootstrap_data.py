"""The CA keys and passwords that k3s keeps in its datastore, encrypted with the server token."""

from __future__ import annotations

import base64
import csv
import hashlib
import json
import typing as t

from . import aes_gcm
from .timestamps import parse_timestamp, timestamp

KEY_PREFIX = "/bootstrap/"
PASSWD, IPSEC_KEY = "cred/passwd", "cred/ipsec.psk"
ENCRYPTION_CONFIG, ENCRYPTION_STATE = "cred/encryption-config.json", "cred/encryption-state.json"

# The names in the payload, and where each file lives under the server's data directory.
_PATHS = {
    "ServerCA": "tls/server-ca.crt",
    "ServerCAKey": "tls/server-ca.key",
    "ClientCA": "tls/client-ca.crt",
    "ClientCAKey": "tls/client-ca.key",
    "RequestHeaderCA": "tls/request-header-ca.crt",
    "RequestHeaderCAKey": "tls/request-header-ca.key",
    "ETCDServerCA": "tls/etcd/server-ca.crt",
    "ETCDServerCAKey": "tls/etcd/server-ca.key",
    "ETCDPeerCA": "tls/etcd/peer-ca.crt",
    "ETCDPeerCAKey": "tls/etcd/peer-ca.key",
    "ServiceKey": "tls/service.key",
    "PasswdFile": PASSWD,
    "IPSECKey": IPSEC_KEY,
    "EncryptionConfig": ENCRYPTION_CONFIG,
    "EncryptionHash": ENCRYPTION_STATE,
}
STORED_FILES = tuple(_PATHS.values())
CREDENTIALS = tuple(path for path in STORED_FILES if path.startswith("cred/"))
_TOLERATED_SKEW = 3


class StoredFile(t.NamedTuple):
    content: bytes
    modified: float

    def stops_start(self, content: bytes, modified: float) -> bool:
        """Whether k3s dies with "newer than datastore" when it finds this copy on disk."""
        return content != self.content and int(modified) - int(self.modified) >= _TOLERATED_SKEW


def decrypt(password: str, value: bytes) -> dict[str, StoredFile] | None:
    """The stored files by path, or None if this password does not open the value. An unknown file has only its name."""
    salt, __, encoded = value.partition(b":")
    try:
        sealed = base64.b64decode(encoded, validate=True)
    except ValueError:
        return None
    if len(sealed) < 28:
        return None
    key = hashlib.pbkdf2_hmac("sha1", password.encode(), salt, 4096, 32)
    plaintext = aes_gcm.decrypt(key, sealed[:12], sealed[12:])
    if plaintext is None:
        return None
    try:
        entries = json.loads(plaintext).items()
        return {_PATHS.get(name, name): _stored_file(entry if name in _PATHS else "") for name, entry in entries}
    except (ValueError, TypeError, KeyError, AttributeError):
        return None


def payload(files: t.Mapping[str, str], modified: float) -> dict[str, dict[str, str]]:
    """These texts, by path, as k3s takes them."""
    return {
        name: {"Timestamp": timestamp(modified), "Content": base64.b64encode(files[path].encode()).decode()}
        for name, path in _PATHS.items()
        if path in files
    }


def _stored_file(entry: str | dict[str, str]) -> StoredFile:
    if isinstance(entry, str):  # Very old clusters stored no dates.
        return StoredFile(base64.b64decode(entry), 0.0)
    return StoredFile(base64.b64decode(entry["Content"] or ""), parse_timestamp(entry["Timestamp"]) or 0.0)


def parse_passwd(content: bytes) -> dict[str, str]:
    """The passwords in a passwd file, by user: `server` and `node`."""
    try:
        rows = list(csv.reader(content.decode().splitlines(keepends=True)))
    except (UnicodeDecodeError, csv.Error):
        return {}
    return {row[1]: row[0] for row in rows if len(row) >= 2 and row[0]}
