"""Whether the token that opens the snapshots in S3 exists anywhere but on the servers."""

from __future__ import annotations

import typing as t

from .._printable_text import listing
from .checkpoint import CheckpointFormat
from .fleet import Fleet

STORE_VARIABLES = "k3stoken_vault_file, k3stoken_sops_file or k3stoken_store_command"


class TokenBackup(t.TypedDict):
    token: str  # The fingerprint of the last server token that a store took, or that the user supplied.


TOKEN_BACKUP_FORMAT = CheckpointFormat("token-backup", TokenBackup)


def missing_backup(fleet: Fleet, token: str) -> str | None:
    """The problem, in words. None where no snapshot leaves the servers, or where the token has left them too."""
    places = sorted({s3["place"] for server in fleet.servers if (s3 := server.control["s3"])})
    if not places or any(backup["token"] == token for backup in TOKEN_BACKUP_FORMAT.states_in(fleet.checkpoints)):
        return None
    return f"the snapshots in {listing(places)} open only with the server token {token}, and no store has that token"
