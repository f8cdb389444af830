"""The routes behind `k3s secrets-encrypt`. Each stage changes this server's files and the datastore, and no peer."""

import json
import os
import threading
import time

from .encryption import CONFIG, STATE, as_config, digest, keys_in, new_key
from .process import Fatal
from .stores import Unavailable

IDENTITY = ("identity", None, None)
TITLES = {"aescbc": "AES-CBC", "secretbox": "XSalsa20-POLY1305"}


class SecretsEncrypt:
    def __init__(self, server):
        self._server, self._api, self._name = server, server.api, server.config.node_name
        self._provider = server.critical["EncryptProvider"]
        self.annotation = f"{server.host.name}.io/encryption-config-hash"

    def generate(self):
        if not (self._server.folder / CONFIG).exists():
            self._write([new_key(self._provider)])
        if not (self._server.folder / STATE).exists():
            (self._server.folder / STATE).write_text(f"start-{self._digest()}")

    def at_start(self):
        """The annotation that a server gives its Node."""
        state = self._server.folder / STATE
        return {self.annotation: state.read_text()} if state.exists() else {}

    def status(self):
        everything = keys_in((self._server.folder / CONFIG).read_bytes())
        names = [f"{TITLES[kind]} {name}" for kind, name, _ in self._keys()]
        is_on, fault = everything[0] != IDENTITY, self._server.host.fault("encrypting") or {}
        mismatch = fault.get("hasherror") or self._mismatch()
        # Go leaves out what is false, so a mismatch shows as no `hashmatch` at all.
        return {
            "stage": fault.get("stage") or self._own_annotation().partition("-")[0],
            "activekey": names[0] if is_on else "",
            "enable": is_on,
            **({"hasherror": mismatch} if mismatch else {"hashmatch": True}),
            **({"inactivekeys": names[is_on:]} if names[is_on:] else {}),
        }

    def configure(self, body):
        asked = json.loads(body)
        stage, force = asked.get("stage"), asked.get("force")
        if stage == "rotate_keys" and self._server.host.build.release >= (1, 28):
            return self._rotate_keys()
        follows = {"prepare": "start-reencrypt_finished", "rotate": "prepare", "reencrypt_active": "rotate"}.get(stage)
        if not follows:
            raise Fatal(f"unknown stage {stage} requested")
        if not force:
            self._verify(follows)
        if self._provider == "secretbox":
            raise Fatal(f"{stage} does not support secretbox key type, use rotate-keys instead")
        keys = self._keys()
        if stage == "reencrypt_active":
            self._annotate(stage, to_file=False)
            return threading.Thread(target=self._reencrypt_quietly, daemon=True).start()
        self._write([*keys, self._new_key()] if stage == "prepare" else [keys[-1], *keys[:-1]])
        self._annotate(stage)
        return self._save()

    def _rotate_keys(self):
        self._verify("start-reencrypt_finished")
        self._annotate("reencrypt_active", to_file=False)
        before_reload = self._metrics()
        self._write([self._new_key(), *self._keys()])
        if self._server.host.build.release >= (1, 36):  # Before, the key was only on this disk until the end.
            self._save()
        while self._metrics() == before_reload:
            time.sleep(0.2)
        self._reencrypt()

    def _metrics(self):
        server = self._server
        return server.ask_api_pod("GET", "/metrics")[1] if server.static_pods else self._api.keys.metrics()

    def _reencrypt_quietly(self):
        """Nothing but an event tells of a failure, and the annotation stays."""
        try:
            self._reencrypt()
        except (Fatal, Unavailable):
            return

    def _reencrypt(self):
        time.sleep((self._server.host.fault("reencrypt-slow") or {}).get("seconds", 0))
        if self._server.host.fault("secret-deleted-meanwhile"):
            cause = 'failed to update secret: secrets "short-lived" not found'
            metadata = {"name": f"{self._name}.{os.urandom(8).hex()}", "namespace": "default"}
            self._api.write("events/default", {"metadata": metadata, "reason": "SecretsUpdateError", "message": cause})
            raise Fatal(cause)
        for secret in self._secrets():
            self._update(secret)
        keys = self._keys()
        self._write(keys[:-1] if len(keys) > 1 or self._server.host.build.release < (1, 35) else keys)
        self._annotate("reencrypt_finished")
        self._save()

    def _secrets(self):
        if not self._server.static_pods:
            return self._api.all("secrets")
        status, reply = self._server.ask_api_pod("GET", "/api/v1/secrets")
        if status != 200:
            raise Fatal("failed to list secrets")
        return json.loads(reply)["items"]

    def _update(self, secret):
        """Through the API server, with the keys that it has loaded. A conflict is ignored."""
        namespace, name, revision = (secret["metadata"][key] for key in ("namespace", "name", "resourceVersion"))
        if self._server.static_pods:
            self._server.ask_api_pod("PUT", f"/api/v1/namespaces/{namespace}/secrets/{name}", secret)
        else:
            self._api.write(f"secrets/{namespace}", secret, int(revision))

    def _verify(self, stages):
        if mismatch := self._mismatch():
            raise Fatal(mismatch)
        stage, _, noted = self._own_annotation().partition("-")
        if stage not in stages:
            raise Fatal(f"incorrect stage: {stage} found on node {self._name}")
        if noted != self._digest():
            raise Fatal(f"invalid hash: {noted} found on node {self._name}")

    def _annotations(self):
        nodes = (node["metadata"] for node in self._api.all("nodes"))
        return {node["name"]: value for node in nodes if (value := node.get("annotations", {}).get(self.annotation))}

    def _mismatch(self):
        found = self._annotations()
        first = min(found, default=None)
        return next((f"hash does not match between {first} and {n}" for n in found if found[n] != found[first]), None)

    def _own_annotation(self):
        if self._name not in (found := self._annotations()):
            raise Fatal(f"cannot manage secrets encryption on non control-plane node {self._name}")
        return found[self._name]

    def _annotate(self, stage, to_file=True):
        self._own_annotation()
        node = self._api.read("nodes", self._name)
        node["metadata"]["annotations"][self.annotation] = value = f"{stage}-{self._digest()}"
        self._api.write("nodes", node)
        if to_file:
            (self._server.folder / STATE).write_text(value)

    def _new_key(self):
        return new_key(self._provider, time.strftime("-%Y-%m-%dT%H:%M:%SZ", time.gmtime()))

    def _keys(self):
        return [key for key in keys_in((self._server.folder / CONFIG).read_bytes()) if key != IDENTITY]

    def _write(self, keys):
        draft = self._server.folder / f"{CONFIG}.tmp"
        draft.write_bytes(as_config([*keys, IDENTITY]))
        draft.replace(self._server.folder / CONFIG)

    def _digest(self):
        return digest((self._server.folder / CONFIG).read_bytes())

    def _save(self):
        self._server.bootstrap.save(self._server.store, self._server.token_or_file(), force=True)
