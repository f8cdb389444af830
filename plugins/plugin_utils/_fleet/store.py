"""Write a plan's tokens to the user's vault file."""

from __future__ import annotations

import os
import typing as t

from ansible.parsing.vault import VaultLib

from .._vault import VaultFile
from .variables import Variables


def store_tokens(
    given: Variables, vault: VaultLib, stage: str, tokens: t.Mapping[str, str | None], passwords: t.Mapping[str, str]
) -> str | None:
    """The stage is check, pending or current. Returns what was written, if anything."""
    path = os.path.abspath(given["vault_file"])
    values: dict[str, str | None] = {}
    for role, token in tokens.items():
        name = given["vault_variable" if role == "server" else "vault_agent_variable"]
        # A check can come before the password is known.
        password = token and (passwords.get(token, "unknown") if stage == "check" else passwords[token])
        values.update(
            {f"{name}_pending": password} if stage == "pending" else {name: password, f"{name}_pending": None}
        )
    changed = VaultFile(path, vault).update(values, check=stage == "check")
    return f"wrote {', '.join(filter(values.get, values))} to {path}" if changed else None
