"""The cluster's hashes of the node passwords."""

from __future__ import annotations

from ..._steps.shared_steps import DeleteNodePasswords
from ..step_context import StepContext
from ..step_outcome import Outcome


def delete_node_passwords(context: StepContext, step: DeleteNodePasswords) -> Outcome:
    nodes = context.server.nodes
    deleted = set(step.nodes).intersection(nodes.with_passwords())
    for name in deleted:
        nodes.delete_password(name)
    return Outcome(bool(deleted), f"dropped {len(deleted)} node password(s)")
