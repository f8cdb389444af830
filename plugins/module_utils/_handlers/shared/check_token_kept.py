"""After a restart: whether a node's files still have the token that we wrote."""

from __future__ import annotations

from ..._advised_commands import SYNC
from ..._clock import Clock
from ..._errors import NodeError
from ..._facts.token_copies import copies_holding, describe_copy
from ..._node.find_k3s_service import Credential, Node, discover
from ..._node.node_identity import has_stale_ca_hash
from ..._node.token_copies import find_copies
from ..._printable_text import listing


def check_token_kept(node: Node, token: str, clock: Clock, *, node_token: str | None = None) -> None:
    """Fingerprints. A server has a `node_token` too, which its agents present."""
    now = discover(node.machine, node.service.name)
    wanted = [(now.token, token), *([(now.agent_token or now.token, node_token)] if node_token else [])]
    for held, fingerprint in wanted:
        if held and held.token.fingerprint != fingerprint:
            raise _came_back(now, held, f"the token {held.token.fingerprint}, and not {fingerprint},", clock)
    if now.token and has_stale_ca_hash(now) and not has_stale_ca_hash(node):
        raise _came_back(now, now.token, "a stale CA hash", clock)


def _came_back(node: Node, held: Credential, what: str, clock: Clock) -> NodeError:

    copies = copies_holding(find_copies(node, [held.token.secret], clock), [held.token.fingerprint])
    returning = [describe_copy(copy) for copy in copies if copy["returns"] == "start"]
    # A command's arguments may be secret, so only its program is named.
    suspects = [f"{hook.name} {hook.program} in {hook.path}" for hook in node.launch.hooks]
    if returning:
        cause = f"It came from {listing(returning)}"
    else:
        cause = f"The service runs {listing(suspects)}" if suspects else "Something outside the service wrote it"
        cause += f". It is also in {listing(map(describe_copy, copies))}" if copies else ""
    return NodeError(
        f"After the restart of {node.service.name}, {what} is back in {held.path}. {cause}",
        f"Put the new token there, or stop it from writing that file. Then run: {SYNC}",
    )
