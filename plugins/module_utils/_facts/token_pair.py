"""The two tokens that a job ends on."""

from __future__ import annotations

import typing as t


class TokenPair(t.TypedDict):
    """Fingerprints."""

    token: str
    agent_token: t.Optional[str]  # None where agents join with the server token.


def node_token(tokens: TokenPair) -> str:
    """The token that agents present, as k3s's user `node`."""
    return tokens["agent_token"] or tokens["token"]
