"""Put the wanted passwords in a server's files."""

from __future__ import annotations

import typing as t

from ..._node.agent_token import set_agent_token
from ..._node.find_k3s_service import Node, discover
from ..._node.node_identity import cluster_ca_hash
from ..._node.rewrite_token import Change, set_token
from ..._steps.rotate_steps import RewriteServerToken
from ..step_context import StepContext
from ..step_outcome import Outcome, describe_changes


def rewrite_server_token(context: StepContext, step: RewriteServerToken) -> Outcome:
    server = context.server
    changes = set_tokens(server.node, server.passwords(), step)
    server.service.reload()
    message = f"rewrote {describe_changes(changes)}" if changes else f"already on {step.token}"
    return Outcome(bool(changes), message, changes)


def set_tokens(
    node: Node,
    passwords: t.Mapping[str, str],
    step: RewriteServerToken,
    *,
    ca_hash: str | None = None,
    check: bool = False,
) -> list[Change]:
    ca_hash = ca_hash or cluster_ca_hash(node)
    changes = set_token(node, passwords[step.token], stale=step.stale, ca_hash=ca_hash, check=check)
    node = discover(node.machine, node.service.name) if changes else node
    agent_token = step.agent_token and passwords[step.agent_token]
    return changes + set_agent_token(node, agent_token, stale=step.stale, ca_hash=ca_hash, check=check)
