"""The keyring's entries without their passwords: how copies merge, and how states move on."""

from __future__ import annotations

import typing as t

from .survey import KeyringEntry, KeyringFacts, Snapshot


def keyring_path(server_dir: str) -> str:
    return f"{server_dir}/k3stoken/keyring.json"


def merge(keyrings: t.Iterable[KeyringFacts]) -> KeyringFacts:
    """The union. Where copies disagree on an entry, the highest generation is right, and then the first."""
    ordered = sorted(keyrings, key=lambda keyring: -keyring["generation"])
    entries: dict[tuple[str, str], KeyringEntry] = {}
    for keyring in ordered:
        for entry in keyring["tokens"]:
            kept = entries.setdefault((entry["role"], entry["fingerprint"]), entry.copy())
            taken = {(snapshot["name"], snapshot["node"]) for snapshot in kept["snapshots"] + entry["snapshots"]}
            kept["snapshots"] = [{"node": node, "name": name} for name, node in sorted(taken)]
    return {
        "generation": ordered[0]["generation"] if ordered else 0,
        "tokens": sorted(entries.values(), key=lambda entry: (entry["created"], entry["role"], entry["fingerprint"])),
    }


def find(keyring: KeyringFacts, role: str, state: str) -> KeyringEntry | None:
    """The youngest entry with this role and state."""
    return next((e for e in reversed(keyring["tokens"]) if (e["role"], e["state"]) == (role, state)), None)


def with_snapshot(keyring: KeyringFacts, token_fingerprint: str, snapshot: Snapshot) -> KeyringFacts:
    tokens = [entry.copy() for entry in keyring["tokens"]]
    for entry in tokens:
        if (entry["role"], entry["fingerprint"]) == ("server", token_fingerprint):
            entry["snapshots"] = [*entry["snapshots"], snapshot]
    return merge([{"generation": keyring["generation"], "tokens": tokens}])


def with_states(keyring: KeyringFacts, states: t.Mapping[tuple[str, str], str], now: str) -> KeyringFacts:
    """The next generation, in which each (role, fingerprint) has the given state and every other entry is retired."""
    entries = {(entry["role"], entry["fingerprint"]): entry.copy() for entry in keyring["tokens"]}
    for (role, token_fingerprint), state in states.items():
        entries.setdefault((role, token_fingerprint), new_entry(role, token_fingerprint, state, now))
    for key, entry in entries.items():
        state = states.get(key, "retired")
        if entry["state"] == "retired" and state == "pending":
            entry["created"] = now  # A token that is taken back into use ages from then.
        entry["state"] = state
        entry["retired"] = (entry["retired"] or now) if state == "retired" else None
    return merge([{"generation": keyring["generation"] + 1, "tokens": list(entries.values())}])


def new_entry(role: str, token_fingerprint: str, state: str, created: str) -> KeyringEntry:
    return {
        "fingerprint": token_fingerprint,
        "role": role,
        "state": state,
        "created": created,
        "retired": None,
        "snapshots": [],
    }
