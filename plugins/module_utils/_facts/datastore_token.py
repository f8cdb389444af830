"""Which token the datastore has, where it can be read and where it cannot, and since when."""

from __future__ import annotations

from .._advised_commands import SYNC
from .._errors import RefusedError
from .._tokens.timestamps import parse_timestamp
from .fleet import Fleet


def datastore_token(fleet: Fleet, claimed: str | None, given: str | None = None) -> tuple[str, str | None]:
    """Its fingerprint, and another that it may have instead or as well. `claimed` is what the user says it has.

    `given` is a token whose password the user has supplied.

    Two candidates are no reason to refuse: a running server can be made to move the datastore from either to the first.
    """
    candidates = list(fleet.stored["fingerprints"]) if fleet.stored else _traces(fleet)
    if fleet.stored:  # Two keys are left by a rotation that could not delete the old one.
        candidates.sort(key=lambda token: all(s.control["accepts"]["server"] != token for s in fleet.servers))
    running = any(server.holds_datastore and server.control["accepts"]["server"] for server in fleet.servers)
    unclear = not candidates or len(candidates) > (2 if running else 1)
    if unclear and claimed and not fleet.stored:
        return claimed, None
    if unclear:
        evidence = "; ".join(
            f"{s.host} accepts {s.control['accepts']['server'] or 'none'}, has {s.control['passwd']['server']} on disk"
            for s in fleet.servers
        )
        raise RefusedError(
            f"It is unclear which token the datastore has ({evidence})",
            f"Find the fingerprint in its /bootstrap/ key, and run: {SYNC.with_variables(new_token='FINGERPRINT')}",
        )
    token, *others = sorted(candidates, key=lambda candidate: candidate != claimed)
    if token not in fleet.known and token != given:
        raise RefusedError(
            f"The datastore has the token {token}, and no server in this run holds it",
            f"Include the server that was rotated. Or put that token in k3stoken_new_token, and run: {SYNC}",
        )
    return token, next((other for other in others if other in fleet.known), None)


def _traces(fleet: Fleet) -> list[str]:
    """The tokens that are on disk or in use, the one written last first."""
    servers = sorted((s for s in fleet.servers if s.holds_datastore), key=lambda s: -s.control["passwd_modified"])
    tokens = [server.control["passwd"]["server"] for server in servers]
    tokens += [server.control["accepts"]["server"] for server in servers]
    return list(dict.fromkeys(filter(None, tokens)))


def token_created_at(fleet: Fleet, role: str, token: str) -> float:
    """From the keyring, or else from the passwd file, which k3s writes only when a password changes."""
    for entry in fleet.keyring["tokens"]:
        if (entry["role"], entry["fingerprint"]) == (role, token) and entry["state"] != "retired":
            return parse_timestamp(entry["created"]) or 0.0
    return min(server.control["passwd_modified"] for server in fleet.servers if token in server.control["known"])
