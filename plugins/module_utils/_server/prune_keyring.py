"""Prune a server's keyring down to what its files and snapshots need."""

from __future__ import annotations

import typing as t

from .._errors import RefusedError
from .._node.node_identity import node_name
from .._tokens.timestamps import parse_timestamp
from .._tokens.token_formats import fingerprint
from .k3s_server import Server
from .local_snapshots import snapshots_on_disk


class Pruning(t.NamedTuple):
    removed: list[str]
    kept: dict[str, str]  # With the reason.
    warnings: list[str]


def prune_keyring(server: Server, older_than: float, *, dry_run: bool) -> Pruning:
    with server.lock.alone(timeout=5):
        server.lock.check_free([])
        needed = {
            fingerprint(password): "this server's own files still hold it" for password in server.known(keyring=False)
        }
        for path, fingerprints, problem in snapshots_on_disk(server):
            if problem:
                raise RefusedError(f"It is unknown which token {path} needs. {problem}", "Move that file away first.")
            needed.update(dict.fromkeys(fingerprints, f"{path} needs it"))
        pruning, here = Pruning([], {}, []), node_name(server.node)
        entries = server.keyring.facts["tokens"]
        live = {entry["fingerprint"] for entry in entries if entry["state"] != "retired"}
        for entry in (entry for entry in entries if entry["fingerprint"] not in live):
            token = entry["fingerprint"]
            if server.clock.now() - (parse_timestamp(entry["retired"] or entry["created"]) or 0) < older_than:
                needed.setdefault(token, "it was retired too recently")
            if token in needed:
                pruning.kept[token] = needed[token]
                continue
            pruning.removed.append(token)
            elsewhere = sorted({snapshot["node"] for snapshot in entry["snapshots"]} - {here})
            if elsewhere:
                pruning.warnings.append(f"{token} opens snapshots that were taken on {', '.join(elsewhere)}.")
        if pruning.removed:
            remote = (
                "This server sends snapshots to S3" if server.node.enabled("etcd-s3") else "Snapshots may be elsewhere"
            )
            pruning.warnings.append(f"{remote}. Only this disk was checked: a remote one may need a removed token.")
            if not dry_run:
                server.keyring.remove(pruning.removed)
    return pruning
