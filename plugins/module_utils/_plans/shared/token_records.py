"""The waves that note on the servers where tokens have gone: to which nodes, and to a store."""

from __future__ import annotations

from ..._advised_commands import SYNC
from ..._facts.fleet import Fleet
from ..._facts.node_tokens import NODE_TOKENS_FORMAT, NodeToken, merged, recorded_tokens, surveyed_tokens
from ..._facts.token_backup import STORE_VARIABLES, missing_backup
from ..._steps.shared_steps import RecordNodeTokens, RecordTokenBackup
from ..plan import Wave
from .fleet_request import FleetRequest
from .target_tokens import TargetTokens

NODE_TOKENS_TITLE = "Record which kind of token each node has"
_MOST_NODES = 3000


def node_token_waves(fleet: Fleet, target: TargetTokens) -> list[Wave]:
    """None if every server has the record already."""
    nodes, servers = _node_tokens(fleet, target), [server.host for server in fleet.servers]
    held = (NODE_TOKENS_FORMAT.state_in(checkpoints) or {"nodes": {}} for checkpoints in fleet.checkpoints)
    is_current = all(record["nodes"] == nodes for record in held)
    return [] if is_current else [Wave(NODE_TOKENS_TITLE, servers, RecordNodeTokens({"nodes": nodes}))]


def has_unrecorded_bootstrap_agent(fleet: Fleet, target: TargetTokens) -> bool:
    """Only for such an agent does the record make a revocation cheaper, so only that is worth a run of its own."""
    recorded = recorded_tokens(fleet.checkpoints)
    return any(
        each["kind"] == "bootstrap" and name not in recorded for name, each in _node_tokens(fleet, target).items()
    )


def _node_tokens(fleet: Fleet, target: TargetTokens) -> dict[str, NodeToken]:
    recorded = recorded_tokens(fleet.checkpoints)
    surveyed = surveyed_tokens(fleet, target.current, recorded)
    if not target.agent_token:  # The agents that hold a password are about to be given the server token.
        holders = (facts for facts in fleet.agents.values() if facts["token"] and facts["token"]["kind"] == "password")
        given: NodeToken = {"kind": "password", "server_tokens": [target.token]}
        surveyed = merged(surveyed, {facts["node_name"]: given for facts in holders})
    # A stolen Node is often deleted before it is revoked, so only a record that has grown large forgets such Nodes.
    existing = {node["name"] for node in fleet.membership["nodes"]} if len(recorded) > _MOST_NODES else ()
    return {
        name: {**each, "server_tokens": [t for t in each["server_tokens"] if t in (target.current, target.token)]}
        for name, each in merged(recorded, surveyed).items()
        if not existing or name in existing or name in surveyed or each["kind"] == "server"
    }


def backup_waves(fleet: Fleet, request: FleetRequest, token: str) -> list[Wave]:
    """They must follow the write to the stores."""
    if missing_backup(fleet, token) and _leaves_servers(request, token):
        title = "Record that the token has a copy outside the servers"
        return [Wave(title, [server.host for server in fleet.servers], RecordTokenBackup(token))]
    return []


def backup_lines(fleet: Fleet, request: FleetRequest, token: str) -> list[str]:
    if not missing_backup(fleet, token) or _leaves_servers(request, token) or not request.whole_fleet:
        return []
    line = (
        "WARNING: snapshots go to S3, and the server token exists only on the servers. If you lose every server, no "
        f"snapshot will open. To keep the token in a store, set {STORE_VARIABLES}, and run: {SYNC}"
    )
    return [line]


def _leaves_servers(request: FleetRequest, token: str) -> bool:
    return request.export or request.supplied == token
