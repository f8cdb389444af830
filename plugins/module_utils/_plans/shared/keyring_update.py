"""What the keyring must say before a run changes anything, and after it."""

from __future__ import annotations

import typing as t

from ..._facts import keyring
from ..._facts.datastore_token import token_created_at
from ..._facts.fleet import Fleet
from ..._facts.survey import KeyringFacts, Snapshot
from ..._tokens.timestamps import timestamp
from ..plan import Plan
from .target_tokens import TargetTokens


class KeyringUpdate:
    def __init__(self, fleet: Fleet, target: TargetTokens, now: float) -> None:
        self._fleet = fleet
        self._target = target
        self._now = timestamp(now)
        moves = {"server": (target.current, target.token), "agent": (target.current_agent_token, target.agent_token)}
        self._outgoing = [(role, old) for role, (old, new) in moves.items() if old and old != new]
        self._incoming = [(role, new) for role, (old, new) in moves.items() if new and old != new]
        self._final = {(role, new): "current" for role, (__, new) in moves.items() if new}

    def export_to_stores(self, plan: Plan) -> None:
        plan.exported = {"server": self._target.token, "agent": self._target.agent_token}
        plan.pending = dict(self._incoming)

    def is_behind(self) -> bool:
        merged = self._fleet.keyring
        live = {(e["role"], e["fingerprint"]): e["state"] for e in merged["tokens"] if e["state"] != "retired"}
        differ = any(server.control["keyring"] != merged for server in self._fleet.servers)
        return differ or bool(merged["tokens"] and live != self._final)

    def recorded(self) -> KeyringFacts:
        """Every password found on any server goes in before a file is overwritten."""
        fleet = self._fleet
        # A token stays pending until every node has it.
        pending = [(e["role"], e["fingerprint"]) for e in fleet.keyring["tokens"] if e["state"] == "pending"]
        states = {**dict.fromkeys(self._outgoing, "current"), **self._final}
        states.update({key: "pending" for key in pending + self._incoming if key in self._final})
        listed = {entry["fingerprint"] for entry in fleet.keyring["tokens"]}
        found = [
            keyring.new_entry(role, token, "current", timestamp(token_created_at(fleet, role, token)))
            for token, role in fleet.known.items()
            if token not in listed
        ]
        return keyring.with_states(
            keyring.merge([fleet.keyring, {"generation": 0, "tokens": found}]), states, self._now
        )

    def final(self, recorded: KeyringFacts, snapshots: t.Iterable[tuple[str, Snapshot]]) -> KeyringFacts:
        final = keyring.with_states(recorded, self._final, self._now)
        for token, snapshot in snapshots:
            final = keyring.with_snapshot(final, token, snapshot)
        return final


def holders_of(fleet: Fleet, needed: set[str]) -> dict[str, list[str]]:
    """The servers to ask for these passwords."""
    holders = {}
    for server in fleet.servers:
        held = needed & set(server.control["known"])
        if held:
            holders[server.host] = sorted(held)
            needed = needed - held
    return holders
