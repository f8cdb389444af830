"""What a running server does for the nodes that join."""

from __future__ import annotations

import typing as t

from ..._cluster.bootstrap_tokens import BootstrapTokens, TokenRequest
from ..._cluster.cluster_identity import Identity
from ..._cluster.etcd_members import remove_member
from ..._errors import InputError, RefusedError
from ..._server.server import Server
from ..._steps.join import DeleteNode
from ..._steps.shared import CreateBootstrapTokens, DeleteBootstrapTokens
from ..._steps.step import Step
from ..outcome import Outcome

_USAGES = ("authentication",)


def host(server: Server, step: Step, secrets: t.Mapping[str, str]) -> Outcome:
    if isinstance(step, DeleteNode):
        return _forget(server, step)
    tokens = BootstrapTokens(server.api, Identity(server.api, None))
    if isinstance(step, DeleteBootstrapTokens):
        revoked = _revoke(tokens, step.tokens)
        return Outcome(bool(revoked), f"revoked {revoked} token(s)")
    if not isinstance(step, CreateBootstrapTokens):
        raise InputError(f"The step {step.name} is not for a server", "Let the plan choose the steps.")
    _revoke(tokens, step.tokens)  # Those that a killed run left.
    requests = [
        TokenRequest(
            id=secrets[name][:6], secret=secrets[name][7:], name=name, ttl=step.ttl, description=text, usages=_USAGES
        )
        for name, text in step.tokens.items()
    ]
    return Outcome(True, f"minted {len(list(tokens.ensure(requests)))} token(s)")


def _revoke(tokens: BootstrapTokens, names: t.Iterable[str]) -> int:
    due = set(names)
    return sum(tokens.delete(token.id) for token in tokens.all() if token.name in due)


def _forget(server: Server, step: DeleteNode) -> Outcome:
    """Whether the old one lives is asked again at the last moment."""
    node = server.nodes.find(step.node)
    members = server.supervisor.members(server.passwd()["server"]) if step.member else []
    member, context = next((each for each in members if each["id"] == step.member), None), server.etcd_context()
    if (node and node["ready"] and not step.same_host) or (member and member["answers"]):
        raise RefusedError(f"The Node {step.node} is alive, so it was not replaced", "Give the host another name.")
    if member and context:
        remove_member(member, members, context)
    server.nodes.forget(step.node)
    return Outcome(True, f"deleted the Node {step.node}" + (" and its etcd member" if member else ""))
