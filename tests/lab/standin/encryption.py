"""Secrets at rest: the API server's keys. It reads them at its start, and newer ones look for a change every minute."""

import base64
import hashlib
import json
import os
import threading
import time

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .stores import Unavailable

CONFIG, STATE = "cred/encryption-config.json", "cred/encryption-state.json"
METRIC = "apiserver_encryption_config_controller"
SEALED = b"k8s:enc:"


class Unreadable(Unavailable):
    """No key of this API server opens a Secret."""


def keys_in(content):
    """(provider, name, secret) in the file's order. `identity` has neither name nor secret."""
    providers = json.loads(content)["resources"][0]["providers"]
    return [
        (kind, key.get("name"), key.get("secret"))
        for provider in providers
        for kind, settings in provider.items()
        for key in settings.get("keys", [{}])
    ]


def as_config(keys):
    providers = {}
    for kind, name, secret in keys:
        providers.setdefault(kind, {"keys": []} if name else {})
        providers[kind].get("keys", []).append({"name": name, "secret": secret})
    resource = {"resources": ["secrets"], "providers": [{kind: each} for kind, each in providers.items()]}
    head = {"kind": "EncryptionConfiguration", "apiVersion": "apiserver.config.k8s.io/v1"}
    return json.dumps({**head, "resources": [resource]}, separators=(",", ":")).encode()


def new_key(provider, suffix=""):
    return provider, f"{provider}key{suffix}", base64.b64encode(os.urandom(32)).decode()


def digest(content):
    return hashlib.sha256(content).hexdigest()


class LoadedKeys:
    """The prefixes are Kubernetes' own. The cipher is AES-GCM, whatever the provider."""

    def __init__(self, host, folder):
        self._host, self._file = host, folder / CONFIG
        self._load()
        self._reloaded = None
        if self.digest and host.build.release >= (1, 28) and not host.old:
            threading.Thread(target=self._reload, daemon=True).start()

    def _load(self):
        content = self._file.read_bytes() if self._file.exists() else None
        self._keys = keys_in(content) if content else [("identity", None, None)]
        self.digest = content and digest(content)

    def _reload(self):
        while True:
            time.sleep((self._host.fault("reload-slow") or {}).get("seconds", 2 if self._host.build.quick else 60))
            # With k3s's minute between two looks, a look hardly ever comes within the second of the change.
            is_settled = self._file.exists() and time.time() - self._file.stat().st_ctime > 1
            if is_settled and digest(self._file.read_bytes()) != self.digest:
                self._load()
                self._reloaded = int(time.time())

    def metrics(self):
        lines, own = [], 'apiserver_id_hash="sha256:0"'
        if self.digest and self._host.build.release >= (1, 34):
            lines.append(f'{METRIC}_last_config_info{{{own},hash="sha256:{self.digest}"}} 1\n')
        if self._reloaded:
            name = f"{METRIC}_automatic_reload_last_timestamp_seconds"
            lines.append(f'{name}{{{own},status="success"}} {self._reloaded:.9e}\n')
        return "".join(lines).encode()

    def seal(self, plain):
        kind, name, secret = self._keys[0]
        if not name:
            return plain
        nonce = os.urandom(12)
        return prefix(kind, name) + nonce + AESGCM(base64.b64decode(secret)).encrypt(nonce, plain, None)

    def open(self, value):
        if not value.startswith(SEALED):
            return value
        for kind, name, secret in self._keys:
            if name and value.startswith(prefix(kind, name)):
                rest = value.removeprefix(prefix(kind, name))
                try:
                    return AESGCM(base64.b64decode(secret)).decrypt(rest[:12], rest[12:], None)
                except InvalidTag:
                    continue
        raise Unreadable("no matching key was found for the provided AES transformer")


def prefix(kind, name):
    return SEALED + f"{kind}:v1:{name}:".encode()
