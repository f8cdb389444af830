"""Restart a server onto the new CAs."""

from __future__ import annotations

import functools
import typing as t

from ..._clock import Timeouts
from ..._cluster.supervisor_client import fetch_ca
from ..._errors import ClusterError, NodeError
from ..._facts.revocation_state import EVERYTHING
from ..._facts.survey import Revocation
from ..._node.node_identity import pin_name
from ..._printable_text import listing
from ..._server.etcd_quorum import transfer_leadership, wait_for_peers
from ..._server.server import Server
from ..._server.start_service import ServiceStart
from ..._steps.revoke import RestartWithNewCAs, WaitForNewCAs
from ..._tokens.ca_file_names import SERVER_CA
from ..outcome import Outcome
from ..shared.check_token_kept import check_token_kept
from . import serving_certificate
from .old_credentials import shows_old_certificate, takes_old_certificate
from .replace_cas import missing_ca_files

_MOST_STARTS = 4
_CERTIFICATE_TIMEOUT = 5.0


class _StartAgainError(NodeError):
    pass


def wake(server: Server, revocation: Revocation, step: WaitForNewCAs) -> Outcome:
    if not _trouble(server, revocation, wait_ready=step.wait_ready):
        return Outcome(False, "it has the new CAs")
    done = _prepare(server, revocation)
    server.service.restart()
    return Outcome(True, "; ".join([*done, "restarting"]))


def renew(server: Server, revocation: Revocation, step: RestartWithNewCAs, timeouts: Timeouts) -> Outcome:
    trouble = functools.partial(_trouble, server, revocation, wait_ready=step.wait_ready)
    done: list[str] = []
    warnings: list[str] = []
    if not step.woken:
        if not trouble():
            return Outcome(False, "it has the new CAs")
        if server.datastore == "etcd":
            peers = wait_for_peers(server, timeouts.timeout)
            if step.leader_candidates is not None:
                done, warnings = transfer_leadership(server, peers, step.leader_candidates)
        done += _prepare(server, revocation)
    for attempt in range(_MOST_STARTS):
        watch = _watching(server, revocation)
        start = ServiceStart(server.node, server.clock, server.known(), under_way=step.woken and not attempt)
        try:
            start.wait_until_steady(trouble, timeouts, meanwhile=watch)
            break
        except _StartAgainError as error:
            if attempt == _MOST_STARTS - 1:
                raise
            serving_certificate.prefer_next_certificate(server)
            done.append(f"restarted again, since it {error.cause.removeprefix('This server ')}")
    node_token = revocation["agent_token"] or revocation["token"]
    check_token_kept(server.node, revocation["token"], server.clock, node_token=node_token)
    return Outcome(True, "; ".join([*done, "serves with the new CAs"]), warnings=warnings)


def _watching(server: Server, revocation: Revocation) -> t.Callable[[], None]:
    """For what only another start can mend."""
    last_good = server.clock.monotonic()
    awaits_files = (
        revocation["mode"] == EVERYTHING and server.datastore == "none" and missing_ca_files(revocation, server.read)
    )

    def watch() -> None:
        nonlocal last_good
        if awaits_files and not missing_ca_files(revocation, server.read):
            raise _StartAgainError("This server had read etcd's old CA before it got the new one", "Run again.")
        if not shows_old_certificate(server, revocation):
            last_good = server.clock.monotonic()
        elif server.clock.monotonic() - last_good > _CERTIFICATE_TIMEOUT:  # Servers first pass it to and fro.
            raise _StartAgainError("This server took its old serving certificate back", "Run again.")

    return watch


def _prepare(server: Server, revocation: Revocation) -> list[str]:
    node, new = server.node, revocation["new"]
    if revocation["mode"] == EVERYTHING and new:
        serving_certificate.prefer_next_certificate(server)
        if server.datastore == "none" and node.server_url:  # It checks the server that it joins by this file.
            ca = fetch_ca(node.server_url, new["ca_hash"])
            node.machine.write(server.path(f"{SERVER_CA}.crt"), ca)
    return pin_name(node)


def _trouble(before: Server, revocation: Revocation, *, wait_ready: bool) -> str | None:
    server = Server(before.node, before.clock)  # A start replaces the files by which we reach it.
    if old := missing_ca_files(revocation, server.read):
        return f"it still has the old {listing(old)}"
    if shows_old_certificate(server, revocation):
        return "it shows its old serving certificate, or that one's key"
    try:
        if takes_old_certificate(server, revocation):
            return "it still accepts the old client certificates"
    except ClusterError as error:
        return error.cause
    return server.unhealthy(server.password(revocation["agent_token"] or revocation["token"])) if wait_ready else None
