"""The keyring file: every password that the cluster has had, kept on each server."""

from __future__ import annotations

import json
import typing as t

from .._errors import NodeError
from .._facts.keyring import merge, with_snapshot
from .._facts.survey import KeyringEntry, KeyringFacts, Snapshot
from .._node.files_and_commands import Machine
from .._tokens.timestamps import parse_timestamp
from .._tokens.token_formats import fingerprint

FORMAT = 1


class Keyring:
    def __init__(self, machine: Machine, path: str) -> None:
        self._machine = machine
        self.path = path
        self.facts: KeyringFacts = {"generation": 0, "tokens": []}
        self.passwords: dict[str, str] = {}
        content = machine.read(path)
        if content is not None:
            self._load(content)

    def save(self, facts: KeyringFacts, passwords: t.Mapping[str, str]) -> bool:
        """Take over these entries, and keep any that they lack. Returns whether the file changed."""
        merged = merge([facts, self.facts])
        if merged == self.facts:
            return False
        passwords = {**passwords, **self.passwords}
        missing = [entry["fingerprint"] for entry in merged["tokens"] if entry["fingerprint"] not in passwords]
        if missing:
            raise NodeError(f"The password of {', '.join(missing)} did not reach {self.path}", "Run again.")
        self._write(merged["generation"], merged["tokens"], passwords)
        return True

    def record_snapshot(self, token_fingerprint: str, snapshot: Snapshot) -> None:
        self.save(with_snapshot(self.facts, token_fingerprint, snapshot), {})

    def remove(self, fingerprints: t.Collection[str]) -> None:
        kept = [entry for entry in self.facts["tokens"] if entry["fingerprint"] not in fingerprints]
        self._write(self.facts["generation"], kept, self.passwords)

    def _write(self, generation: int, entries: list[KeyringEntry], passwords: t.Mapping[str, str]) -> None:
        tokens = [{**entry, "password": passwords[entry["fingerprint"]]} for entry in entries]
        content = (json.dumps({"format": FORMAT, "generation": generation, "tokens": tokens}, indent=2) + "\n").encode()
        self._machine.write(self.path, content)
        self._load(content)

    def _load(self, content: bytes) -> None:
        try:
            document = json.loads(content)
            if document["format"] > FORMAT:
                raise NodeError(
                    f"The keyring {self.path} has format {document['format']}, and this k3stoken reads up to {FORMAT}",
                    "Upgrade k3stoken. The file was left as it is.",
                )
            entries = [_entry(token) for token in document["tokens"]]
            self.facts = {"generation": int(document["generation"]), "tokens": entries}
            self.passwords = {token["fingerprint"]: token["password"] for token in document["tokens"]}
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
            raise NodeError(
                f"The keyring {self.path} is damaged",
                "It was left as it is. Move it aside and keep it: the next run copies the other servers' keyring.",
            ) from None


def _entry(token: dict[str, t.Any]) -> KeyringEntry:
    if (
        fingerprint(token["password"]) != token["fingerprint"]
        or token["role"] not in ("server", "agent")
        or token["state"] not in ("pending", "current", "retired")
        or parse_timestamp(token["created"]) is None
        or (token["retired"] is not None and parse_timestamp(token["retired"]) is None)
    ):
        raise ValueError
    return {
        "fingerprint": token["fingerprint"],
        "role": token["role"],
        "state": token["state"],
        "created": token["created"],
        "retired": token["retired"],
        "snapshots": [{"node": str(taken["node"]), "name": str(taken["name"])} for taken in token["snapshots"]],
    }
