"""What a server does about the Nodes whose names new hosts want."""

from __future__ import annotations

from ..._cluster.etcd_members import remove_member
from ..._errors import RefusedError
from ..._facts.join_facts import PasswordHashes
from ..._steps.join_steps import DeleteNode, ReadNodePasswordHashes
from ..step_context import StepContext
from ..step_outcome import Outcome


def delete_node(context: StepContext, step: DeleteNode) -> Outcome:
    """It checks again, at the last moment, that the old Node is not alive."""
    server = context.server
    node = server.nodes.find(step.node)
    members = server.supervisor.members(server.passwd()["server"]) if step.member else []
    member, etcd_tls = next((each for each in members if each["id"] == step.member), None), server.etcd_context()
    if (node and node["ready"] and not step.same_host) or (member and member["answers"]):
        raise RefusedError(f"The Node {step.node} is alive, so it was not replaced", "Give the host another name.")
    if member and etcd_tls:
        remove_member(member, members, etcd_tls)
    server.nodes.delete(step.node)
    return Outcome(True, f"deleted the Node {step.node}" + (" and its etcd member" if member else ""))


def read_node_password_hashes(context: StepContext, step: ReadNodePasswordHashes) -> Outcome:
    hashes = {name: found for name in step.nodes if (found := context.server.nodes.password_hash(name))}
    return Outcome(False, "read", answer=PasswordHashes(by_node=hashes))
