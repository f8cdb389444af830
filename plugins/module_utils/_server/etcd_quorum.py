"""What must hold, and what is done, before an etcd member goes down for a restart."""

from __future__ import annotations

import typing as t
from concurrent.futures import ThreadPoolExecutor

from .._clock import Clock
from .._cluster.etcd_client import Etcd
from .._errors import ClusterError, RefusedError
from .._facts.survey import Member
from .k3s_server import Server

_PEER_TIMEOUT = 30.0
_TRANSFER_TIMEOUT, _TRANSFER_INTERVAL = 10.0, 0.05


def wait_for_peers(server: Server, timeout: float) -> list[Member]:
    """The other voting members, once all are up. We never take a second member down."""
    own_name = server.member_name
    # On the loopback, the list needs no password.
    password = (server.accepted_as_server() if server.node.setting("bind-address") else None) or ""
    problem = ""
    for __ in server.clock.poll(min(timeout, _PEER_TIMEOUT), interval=1):
        if server.service.state().state != "active":
            return []
        try:
            members = server.supervisor.members(password)
        except ClusterError as error:
            problem = error.cause
            continue
        peers = [member for member in members if member["name"] != own_name and not member["learner"]]
        down = [peer["name"] for peer in peers if not peer["answers"]]
        if not down:
            return peers
        problem = f"the etcd member {', '.join(down)} does not answer"
    raise RefusedError(
        f"This server was not restarted, because that could cost etcd its quorum: {problem}",
        "Make sure that every server's host is up and on the network, then run again.",
    )


def transfer_leadership(
    server: Server, peers: list[Member], restarted: t.Collection[str]
) -> tuple[list[str], list[str]]:
    """If this member leads, pass that on: an election takes the API away for seconds. Returns (done, warnings)."""
    if not peers:
        return [], []
    candidate = min(peers, key=lambda peer: peer["name"] not in restarted)
    etcd = server.etcd()
    problem = "etcd's gateway does not answer"
    try:
        if etcd:
            if not etcd.status().leads:
                return [], []
            if _passes_leadership(etcd, candidate["id"], server.clock):
                return [f"handed etcd leadership to {candidate['name']}"], []
            problem = "no other member has taken it"
    except ClusterError as error:
        problem = error.cause
    return [], [f"etcd leadership was not handed over ({problem}), so the API may have paused for some seconds."]


def _passes_leadership(etcd: Etcd, member_id: int, clock: Clock) -> bool:
    """etcd hands over at once, but answers only at its next heartbeat, which k3s sets to half a second."""
    pool = ThreadPoolExecutor(1)
    request = pool.submit(etcd.transfer_leadership, member_id)
    pool.shutdown(wait=False)
    for __ in clock.poll(_TRANSFER_TIMEOUT, _TRANSFER_INTERVAL):
        status = etcd.status()
        if status.leader_id and not status.leads:
            return True
        if request.done():
            request.result()
    return False
