"""The keys on a server that a revocation replaces, and which of them the server still has."""

from __future__ import annotations

import contextlib
import os
import secrets

from ..._errors import InputError, NodeError
from ..._facts.leakable_secrets import IPSEC, KUBELET_KEY, LeakableSecret, ended_in, key_files_of
from ..._facts.revocation_state import REVOKED_KEYS_FORMAT, Revocation
from ..._node.key_files import certificate_of, key_id, read_key_ids
from ..._server.checkpoint_files import checkpoint_file
from ..._server.k3s_server import Server
from ..._tokens.bootstrap_data import IPSEC_KEY
from ..._tokens.ca_file_names import CA_NAMES
from ..._tokens.certificates import id_of, id_of_issuer, parse_certificates
from ..._tokens.token_formats import password_token

_IPSEC_KEY_SIZE = 48


class OldKeys:
    def __init__(self, server: Server, revocation: Revocation) -> None:
        recorded = checkpoint_file(server, REVOKED_KEYS_FORMAT).read_existing()
        if recorded["id"] != revocation["id"]:
            raise NodeError("This server has not recorded the keys that this revocation replaces", "Run again.")
        self._server, self._mode = server, revocation["mode"]
        self.ids, self.stored_files = set(recorded["key_ids"]), recorded["stored_files"]

    def files_of(self, *kinds: LeakableSecret) -> list[str]:
        """Those that still have an old key."""
        found = read_key_ids(self._server.node)
        return [
            name for name in key_files_of(kinds, self._server.node.distribution.name) if found.get(name) in self.ids
        ]

    def to_remove(self) -> list[str]:
        return self.files_of(*(secret for secret in ended_in(self._mode) if secret.survives_new_ca))

    def in_use(self, secret: LeakableSecret) -> list[str]:
        """A key whose certificate was not issued anew is a leftover of another role or release."""
        return [
            name for name in self.files_of(secret) if secret.survives_new_ca or not self._has_invalid_certificate(name)
        ]

    @property
    def awaits_start(self) -> bool:
        """Whether its keys were removed, and k3s has not made new ones yet."""
        node = self._server.node
        return node.machine.exists(certificate_of(node, KUBELET_KEY)) and KUBELET_KEY not in read_key_ids(node)

    def serves_old_ipsec_key(self) -> bool:
        token = password_token(self._server.passwd().get("node", ""))
        return key_id(self._server.supervisor.ipsec_key(token).encode()) in self.ids

    def write_new_ipsec_key(self) -> None:
        """The file keeps its date, so that the server still starts if the datastore never gets this key."""
        if self.files_of(IPSEC):
            machine, path, date = (
                self._server.node.machine,
                self._server.path(IPSEC_KEY),
                self._server.modified(IPSEC_KEY),
            )
            machine.write(path, f"{secrets.token_hex(_IPSEC_KEY_SIZE)}\n".encode())
            os.utime(machine.locate(path), (date, date))

    def backdate_old_ipsec_key(self) -> None:
        """A file that was once copied back from a backup would count as newer than the new key."""
        if self.files_of(IPSEC):
            os.utime(self._server.node.machine.locate(self._server.path(IPSEC_KEY)), (0, 0))

    def _has_invalid_certificate(self, name: str) -> bool:
        server = self._server
        with contextlib.suppress(InputError):
            leaf = parse_certificates(server.node.machine.read(certificate_of(server.node, name)) or b"")[0]
            cas = (parse_certificates(server.read(f"{stem}.crt") or b"")[0] for stem in CA_NAMES)
            return id_of_issuer(leaf) not in map(id_of, cas)
        return False
