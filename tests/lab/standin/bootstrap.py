"""The files that k3s keeps in its datastore, and how disk and datastore are brought into line."""

import base64
import datetime
import json
import os

from . import tokens
from .process import Fatal

E1 = "bootstrap data already found and encrypted with different token"
AUTHORITIES = {
    "ServerCA": "tls/server-ca",
    "ClientCA": "tls/client-ca",
    "RequestHeaderCA": "tls/request-header-ca",
    "ETCDServerCA": "tls/etcd/server-ca",
    "ETCDPeerCA": "tls/etcd/peer-ca",
}
FILES = {
    **{name: f"{stem}.crt" for name, stem in AUTHORITIES.items()},
    **{f"{name}Key": f"{stem}.key" for name, stem in AUTHORITIES.items()},
    "ServiceKey": "tls/service.key",
    "PasswdFile": "cred/passwd",
    "IPSECKey": "cred/ipsec.psk",
    "EncryptionConfig": "cred/encryption-config.json",
    "EncryptionHash": "cred/encryption-state.json",
}


class Bootstrap:
    def __init__(self, config):
        self._server_dir = config.server_dir
        self._folder = config.host.path(config.server_dir)

    def from_disk(self):
        return {
            name: {
                "Timestamp": datetime.datetime.fromtimestamp(path.stat().st_mtime, datetime.UTC).isoformat(),
                "Content": base64.b64encode(path.read_bytes()).decode(),
            }
            for name, relative in FILES.items()
            if (path := self._folder / relative).exists()
        }

    def reconcile(self, stored, *, force=False):
        files = {
            FILES[name]: (
                base64.b64decode(file["Content"]),
                datetime.datetime.fromisoformat(file["Timestamp"]).timestamp(),
            )
            for name, file in stored.items()
            if name in FILES
        }
        on_disk = {name: path for name in files if (path := self._folder / name).exists()}
        differing = [name for name, path in on_disk.items() if path.read_bytes() != files[name][0]]
        newer = [name for name in differing if int(on_disk[name].stat().st_mtime) - int(files[name][1]) >= 3]
        if newer and not force:
            raise NewerOnDisk(
                ", ".join(f"{self._server_dir}/{name}" for name in newer) + " newer than datastore and could cause a "
                "cluster outage. Remove the file(s) from disk and restart to be recreated from datastore."
            )
        if force or differing or len(on_disk) < len(files):
            for name, (content, modified) in files.items():
                path = self._folder / name
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
                os.utime(path, (modified, modified))

    def take(self, stored):
        """From another server or from kine. Where a whole folder is missing, no file counts as newer."""
        filled = all(any((self._folder / name).glob("*")) for name in ("tls", "tls/etcd"))
        self.reconcile(stored, force=not (filled and (self._folder / "cred").exists()))

    @staticmethod
    def opened(values, password):
        if not values:
            return {}
        if tokens.storage_key(password) not in values:
            raise Fatal(E1)
        return json.loads(tokens.decrypt(password, values[tokens.storage_key(password)]))

    def save(self, store, token, *, force=False, files=None):
        password = tokens.normalize(token)
        key, values = tokens.storage_key(password), stored_values(store)
        if values and key not in values:
            raise Fatal(E1)
        if force and len(values) > 1:
            raise Fatal("found multiple bootstrap keys in storage")
        if force or not values:
            store.put(key, tokens.encrypt(password, json.dumps(files or self.from_disk()).encode()))


class NewerOnDisk(Exception):
    """Fatal wherever it is found, with no fallback."""


def stored_values(store):
    return {key: value for key, value, _ in store.list("/bootstrap/")}


def migrate(store, old, new):
    value = stored_values(store).get(tokens.storage_key(old))
    if value and old != new:
        store.put(tokens.storage_key(new), tokens.encrypt(new, tokens.decrypt(old, value)), revision=0)
        store.delete(tokens.storage_key(old))
