"""The bootstrap tokens with which a run's agents join or reconnect."""

from __future__ import annotations

import typing as t

from ..._cluster.bootstrap_tokens import BootstrapTokens, TokenRequest
from ..._steps.shared_steps import CreateBootstrapTokens, DeleteBootstrapTokens
from ..step_context import StepContext
from ..step_outcome import Outcome

_USAGES = ("authentication",)


def create_bootstrap_tokens(context: StepContext, step: CreateBootstrapTokens) -> Outcome:
    tokens, secrets = context.server.bootstrap_tokens, context.secrets
    _delete(tokens, step.tokens)  # A killed run may have left them.
    requests = [
        TokenRequest(
            id=secrets[name][:6], secret=secrets[name][7:], name=name, ttl=step.ttl, description=text, usages=_USAGES
        )
        for name, text in step.tokens.items()
    ]
    return Outcome(True, f"created {len(list(tokens.ensure(requests)))} token(s)")


def delete_bootstrap_tokens(context: StepContext, step: DeleteBootstrapTokens) -> Outcome:
    deleted = _delete(context.server.bootstrap_tokens, step.tokens)
    return Outcome(bool(deleted), f"revoked {deleted} token(s)")


def _delete(tokens: BootstrapTokens, names: t.Iterable[str]) -> int:
    due = set(names)
    return sum(tokens.delete(token.id) for token in tokens.all() if token.name in due)
