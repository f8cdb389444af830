"""Delete what lets a revoked node, or the holder of a leaked kubeconfig, join again."""

from __future__ import annotations

from ..._cluster.etcd_members import remove_member
from ..._facts.membership import node_of
from ..._facts.revocation_state import REVOKE_FORMAT
from ..._printable_text import listing
from ..._server.checkpoint_files import checkpoint_file
from ..._steps.revoke_steps import DeleteTokensAndNodes
from ..step_context import StepContext
from ..step_outcome import Outcome


def delete_tokens_and_nodes(context: StepContext, step: DeleteTokensAndNodes) -> Outcome:
    """Nothing records which node used which bootstrap token, and any admin can read them all."""
    server = context.server
    names = checkpoint_file(server, REVOKE_FORMAT).read_existing()["nodes"]
    tokens = server.bootstrap_tokens
    deleted = [token.id for token in tokens.all() if tokens.delete(token.id)]
    found = [node for node in map(server.nodes.find, names) if node]
    members = server.supervisor.members(server.passwd().get("server", ""), if_any=True) if names else []
    annotated, etcd_tls = {node["member"] for node in found} - {None}, server.etcd_context()
    theirs = [member for member in members if member["name"] in annotated or node_of(member) in names]
    for member in theirs:
        if etcd_tls and member["name"] != server.member_name:
            remove_member(member, [peer for peer in members if peer not in theirs], etcd_tls)
    for name in names:
        server.nodes.delete(name)
    done = [f"deleted {len(deleted)} bootstrap token(s)"]
    done += [f"deleted the Node {listing(node['name'] for node in found)}"] if found else []
    done += [f"removed {len(theirs)} etcd member(s)"] if theirs else []
    notes = [f"Deleted these bootstrap tokens: {listing(deleted)}. Create anew those that you need."] if deleted else []
    return Outcome(bool(deleted or found or theirs), "; ".join(done), notes=notes)
