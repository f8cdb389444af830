"""Vaults and SOPS files, made and read with the real tools."""

import json
import subprocess

import bech32
from ansible.parsing.vault import VaultLib, VaultSecret
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from .frontends import BIN

VAULT = VaultLib([("default", VaultSecret(b"pw"))])


def vault_password(folder):
    (folder / "pw").write_text("pw")
    return ["--vault-password-file", str(folder / "pw")]


class Sops:
    """With an age key of its own."""

    def __init__(self):
        key = X25519PrivateKey.generate()
        self._recipient = _bech32("age", key.public_key().public_bytes_raw())
        self.env = {"SOPS_AGE_KEY": _bech32("age-secret-key-", key.private_bytes_raw()).upper()}

    def write(self, path, text, *options):
        path.write_text(text)
        self._run("encrypt", "--in-place", "--age", self._recipient, *options, path)
        return path

    def text(self, path):
        return self._run("decrypt", path)

    def read(self, path):
        return json.loads(self._run("decrypt", "--output-type", "json", path))

    def _run(self, *arguments):
        return subprocess.check_output([BIN / "sops", *arguments], env=self.env, text=True, timeout=60)


def _bech32(prefix, data):
    return bech32.bech32_encode(prefix, bech32.convertbits(data, 8, 5))
