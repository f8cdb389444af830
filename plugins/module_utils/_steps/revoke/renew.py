"""Restart a server onto the new CAs."""

from __future__ import annotations

import functools
import typing as t

from ..._clock import Patience
from ..._cluster.supervisor import fetch_ca
from ..._errors import ClusterError, NodeError
from ..._facts.revocations import EVERYTHING
from ..._facts.steps import Renew, Wake
from ..._facts.survey import Revocation
from ..._node.identity import pin_name
from ..._server.quorum import await_peers, hand_over
from ..._server.server import Server
from ..._server.startup import Start
from ..._tokens.authorities import SERVER_CA
from ..._words import listing
from ..came_back import check_kept
from ..outcome import Outcome
from . import serving
from .proof import shows_old_certificate, takes_old_certificate
from .replace import lacking

_MOST_STARTS = 4
_CERTIFICATE_PATIENCE = 5.0


class _StartAgainError(NodeError):
    pass


def wake(server: Server, revocation: Revocation, step: Wake) -> Outcome:
    if not _trouble(server, revocation, await_ready=step.await_ready):
        return Outcome(False, "it has the new CAs")
    done = _prepare(server, revocation)
    server.service.restart()
    return Outcome(True, "; ".join([*done, "restarting"]))


def renew(server: Server, revocation: Revocation, step: Renew, patience: Patience) -> Outcome:
    trouble = functools.partial(_trouble, server, revocation, await_ready=step.await_ready)
    done: list[str] = []
    warnings: list[str] = []
    if not step.woken:
        if not trouble():
            return Outcome(False, "it has the new CAs")
        if server.datastore == "etcd":
            peers = await_peers(server, patience.timeout)
            if step.restarted_members is not None:
                done, warnings = hand_over(server, peers, step.restarted_members)
        done += _prepare(server, revocation)
    for attempt in range(_MOST_STARTS):
        watch = _watching(server, revocation)
        start = Start(server.node, server.clock, server.known(), under_way=step.woken and not attempt)
        try:
            start.await_steady(trouble, patience, meanwhile=watch)
            break
        except _StartAgainError as error:
            if attempt == _MOST_STARTS - 1:
                raise
            serving.outbid(server)
            done.append(f"restarted again, since it {error.cause.removeprefix('This server ')}")
    node_token = revocation["agent_token"] or revocation["token"]
    check_kept(server.node, revocation["token"], server.clock, node_token=node_token)
    return Outcome(True, "; ".join([*done, "serves with the new CAs"]), warnings=warnings)


def _watching(server: Server, revocation: Revocation) -> t.Callable[[], None]:
    """For what only another start can mend."""
    last_good = server.clock.monotonic()
    awaits_files = revocation["mode"] == EVERYTHING and server.datastore == "none" and lacking(revocation, server.read)

    def watch() -> None:
        nonlocal last_good
        if awaits_files and not lacking(revocation, server.read):
            raise _StartAgainError("This server had read etcd's old CA before it got the new one", "Run again.")
        if not shows_old_certificate(server, revocation):
            last_good = server.clock.monotonic()
        elif server.clock.monotonic() - last_good > _CERTIFICATE_PATIENCE:  # Servers first pass it to and fro.
            raise _StartAgainError("This server took its old serving certificate back", "Run again.")

    return watch


def _prepare(server: Server, revocation: Revocation) -> list[str]:
    node, new = server.node, revocation["new"]
    if revocation["mode"] == EVERYTHING and new:
        serving.outbid(server)
        if server.datastore == "none" and node.server_url:  # It checks the server that it joins by this file.
            ca = fetch_ca(node.server_url, new["ca_hash"])
            node.machine.write(server.path(f"{SERVER_CA}.crt"), ca)
    return pin_name(node)


def _trouble(before: Server, revocation: Revocation, *, await_ready: bool) -> str | None:
    server = Server(before.node, before.clock)  # A start replaces the files by which we reach it.
    if old := lacking(revocation, server.read):
        return f"it still has the old {listing(old)}"
    if shows_old_certificate(server, revocation):
        return "it shows its old serving certificate, or that one's key"
    try:
        if takes_old_certificate(server, revocation):
            return "it still accepts the old client certificates"
    except ClusterError as error:
        return error.cause
    return server.unhealthy(server.password(revocation["agent_token"] or revocation["token"])) if await_ready else None
