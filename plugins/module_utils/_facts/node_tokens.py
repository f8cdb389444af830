"""The servers' record of which kind of token each node was given, so that a stolen machine need not be asked."""

from __future__ import annotations

import typing as t

from .checkpoint import CheckpointFormat
from .fleet import Fleet
from .survey import Facts
from .token_copies import copies_holding

# The least dangerous first. Only `join` can vouch for `agent`: a password that was found may follow the server token.
TokenKind = t.Literal["bootstrap", "agent", "password", "server"]
_KINDS = t.get_args(TokenKind)


class NodeToken(t.TypedDict):
    kind: TokenKind
    server_tokens: list[str]  # The fingerprints of those that it is known to have had.


class NodeTokens(t.TypedDict):
    nodes: dict[str, NodeToken]


NODE_TOKENS_FORMAT = CheckpointFormat("node-tokens", NodeTokens)


def recorded_tokens(servers: t.Iterable[t.Mapping[str, object]]) -> dict[str, NodeToken]:
    return merged(*(record["nodes"] for record in NODE_TOKENS_FORMAT.states_in(servers)))


def merged(*records: t.Mapping[str, NodeToken]) -> dict[str, NodeToken]:
    """The worst that any record says of a Node counts, so no later answer of that Node can clear it."""
    nodes: dict[str, NodeToken] = {}
    for name, entry in (item for record in records for item in record.items()):
        known = nodes.get(name, entry)
        nodes[name] = {
            "kind": max(known["kind"], entry["kind"], key=_KINDS.index),
            "server_tokens": sorted({*known["server_tokens"], *entry["server_tokens"]}),
        }
    return nodes


def surveyed_tokens(fleet: Fleet, server_token: str, recorded: t.Mapping[str, NodeToken]) -> dict[str, NodeToken]:
    """What the agents' files show now. A server stays a server in the record, also once its Node is deleted."""
    agent_tokens = {token for token, role in fleet.known.items() if role == "agent"}
    found = {server.facts["node_name"]: NodeToken(kind="server", server_tokens=[]) for server in fleet.servers}
    for facts in filter(lambda facts: facts["token"], fleet.agents.values()):
        name, holds = facts["node_name"], holds_token(facts, server_token)
        passwords = {
            each["fingerprint"] for each in (facts["token"], *facts["shadowed"]) if each and each["kind"] == "password"
        }
        kind: TokenKind = "password" if passwords or holds else "bootstrap"
        if name in recorded and passwords and passwords <= agent_tokens and not holds:
            kind = "agent"
        found[name] = {"kind": kind, "server_tokens": [server_token] if holds else []}
    return found


def holds_token(facts: Facts, token: str) -> bool:
    held = [each["fingerprint"] for each in (facts["token"], *facts["shadowed"]) if each]
    return token in held or bool(copies_holding(facts["copies"], [token]))
