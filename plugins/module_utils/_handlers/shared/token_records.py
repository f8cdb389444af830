"""What a server notes of where tokens have gone."""

from __future__ import annotations

from ..._facts.node_tokens import NODE_TOKENS_FORMAT
from ..._facts.token_backup import TOKEN_BACKUP_FORMAT
from ..._server.checkpoint_files import checkpoint_file
from ..._steps.shared_steps import RecordNodeTokens, RecordTokenBackup
from ..step_context import StepContext
from ..step_outcome import Outcome


def record_node_tokens(context: StepContext, step: RecordNodeTokens) -> Outcome:
    checkpoint_file(context.server, NODE_TOKENS_FORMAT).write(step.record)
    return Outcome(True, f"recorded the kind of token of {len(step.record['nodes'])} node(s)")


def record_token_backup(context: StepContext, step: RecordTokenBackup) -> Outcome:
    checkpoint_file(context.server, TOKEN_BACKUP_FORMAT).write({"token": step.token})
    return Outcome(True, f"recorded that {step.token} has a copy outside the servers")
