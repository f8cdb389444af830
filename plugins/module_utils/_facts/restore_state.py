"""What the surveys show of a restore that is half done, or of a reset that someone made by hand."""

from __future__ import annotations

import typing as t

from .._advised_commands import SYNC, JobCommand
from .._errors import RefusedError
from .._tokens.timestamps import timestamp
from .checkpoint import Checkpoint, CheckpointFormat
from .fleet import Fleet, ServerView
from .membership import cluster_refusals, node_of
from .restore_facts import LATEST
from .revocation_state import ca_history
from .token_pair import TokenPair

# The first server goes through `reset`, and the others through `joining`.
RestoreStage = t.Literal["halting", "halted", "reset", "joining", "back", "done"]
RUNNING_STAGES: tuple[RestoreStage, ...] = ("back", "done")


class Restore(TokenPair):
    """The part of restore.json that is the same on every server. The tokens are fingerprints."""

    id: str
    begun: float
    asked: t.Optional[str]  # The snapshot as the user named it. None after a reset by hand.
    digest: t.Optional[str]
    seed: str  # The Node of the first server, which gets the restored data before the others.
    url: str  # Where the others reach the first server.
    ca_hash: str
    snapshot_token: t.Optional[str]


class RestoreState(t.TypedDict):
    """The content of restore.json."""

    journal: Restore
    stage: RestoreStage
    since: float
    enable: bool  # Whether the service starts at boot afterwards.
    own_server: t.Optional[str]  # The server's `server` setting, while it joins through the first server.


class ManualReset(t.NamedTuple):
    first_server: ServerView
    outdated_servers: list[ServerView]  # They have the old cluster's data, or none.


def is_manual(restore: Restore) -> bool:
    """Whether someone else put its data in place, so that only the other hosts are left to bring in."""
    return restore["asked"] is None


def restore_command(snapshot: str | None) -> JobCommand:
    return JobCommand("restore", {"snapshot": snapshot} if snapshot else {})


def _checkpoint(states: list[RestoreState]) -> Checkpoint | None:
    stages = {state["stage"] for state in states} - {"done"}
    if not stages:
        return None
    restore = max((state["journal"] for state in states), key=lambda each: each["begun"])
    finish = SYNC if is_manual(restore) else restore_command(LATEST if restore["digest"] else None)
    stage = min(stages, key=t.get_args(RestoreStage).index)
    return Checkpoint("restore", stage, "A restore", timestamp(restore["begun"]), finish)


RESTORE_FORMAT = CheckpointFormat("restore", RestoreState, _checkpoint)


def _states(servers: t.Iterable[ServerView]) -> list[RestoreState]:
    return RESTORE_FORMAT.states_in(server.control["checkpoints"] for server in servers)


def last_restore(fleet: Fleet) -> Restore | None:
    return max((state["journal"] for state in _states(fleet.servers)), key=lambda each: each["begun"], default=None)


def unfinished_restore(fleet: Fleet) -> Restore | None:
    return last_restore(fleet) if _checkpoint(_states(fleet.servers)) else None


def last_stage_change(fleet: Fleet) -> float:
    return max((state["since"] for state in _states(fleet.servers)), default=0.0)


def data_replaced_at(fleet: Fleet) -> float:
    """When the last restore ended on its earliest server, or the last reset by hand was made. 0 if there was none."""
    restore = last_restore(fleet)
    done = _states(server for server in fleet.servers if restore and stage_of(server, restore) == "done")
    ended = min((state["since"] for state in done), default=0.0)
    return max([ended, *(server.control["reset_at"] for server in fleet.servers)])


def stage_of(server: ServerView, restore: Restore) -> RestoreStage | None:
    return next((state["stage"] for state in _states([server]) if state["journal"]["id"] == restore["id"]), None)


def first_server_of(fleet: Fleet, restore: Restore) -> ServerView | None:
    return next((server for server in fleet.servers if server.facts["node_name"] == restore["seed"]), None)


def same_cluster_cas(fleet: Fleet, ca_digest: str | None) -> set[str | None]:
    """This server CA, and the server CAs that the same cluster had before or after a revocation."""
    digests: set[str | None] = {trust["ca_digest"] for trust in ca_history(fleet.revocation)}
    return digests if ca_digest in digests else {ca_digest}


def one_cluster_refusals(fleet: Fleet) -> t.Iterator[RefusedError]:
    """As cluster_refusals, but until a reset is through, servers may stand on both sides of a revocation."""
    digests = {server.facts["ca_digest"] for server in fleet.servers}
    if len(digests) > 1 and (unfinished_restore(fleet) or manual_reset(fleet)):
        ours = same_cluster_cas(fleet, fleet.servers[0].facts["ca_digest"])
        if all(facts["ca_digest"] in (None, *ours) for facts in fleet.nodes.values()):
            return
    yield from cluster_refusals(fleet)


def manual_reset(fleet: Fleet) -> ManualReset | None:
    """None where two sets of data are being served, since nothing shows which is the right one."""
    digests = {server.facts["ca_digest"] for server in fleet.servers}
    if not digests or not digests <= same_cluster_cas(fleet, fleet.servers[0].facts["ca_digest"]):
        return None
    unstarted = [server for server in fleet.servers if server.control["unstarted"]]
    live = [server for server in fleet.servers if server.holds_datastore and not server.control["unhealthy"]]
    if len(unstarted) == 1 and not live:
        return ManualReset(unstarted[0], [server for server in fleet.servers if server is not unstarted[0]])
    members = live[0].control["members"] if live else []
    names = {member["name"] for member in members}
    if not members or any(server.control["member"] not in names for server in live):
        return None
    restored = (state["journal"]["begun"] for state in _states(live))
    reset_at = max([*restored, *(server.control["reset_at"] for server in live)])
    nodes = {node["name"] for node in fleet.membership["nodes"]}
    outdated = [
        server
        for server in fleet.servers
        if server.holds_datastore
        and (server.control["datastore"] == "etcd" or not server.control["has_data"])
        and server.control["member"] not in names
        and server.facts["node_name"] not in map(node_of, members)  # Such a server has only lost its data.
        # A server that joined after the reset, and has no Node, was taken out on purpose.
        and (server.control["member_since"] < reset_at or server.facts["node_name"] in nodes)
    ]
    return ManualReset(max(live, key=lambda server: server.control["reset_at"]), outdated) if outdated else None
