"""The waves that give the servers new CAs and new keys."""

from __future__ import annotations

import typing as t

from ..._errors import RefusedError
from ..._facts.fleet import Fleet
from ..._facts.leakable_secrets import IPSEC, NODE_PASSWORD
from ..._facts.revocation_state import EVERYTHING, Revocation
from ..._facts.survey import Facts
from ..._steps.revoke_steps import (
    NEW_CA_FILES,
    PrepareForNewCAs,
    ReplaceCAs,
    ReplaceIpsecKey,
    RestartWithNewCAs,
    RestoreLostFiles,
    WaitForNewCAs,
)
from ..._steps.shared_steps import DeleteNodePasswords
from ..plan import Wave
from ..shared.reconnect_agents import api_server
from ..shared.rolling_restart import RollingRestart
from .request import RevokeRequest


def ca_waves(
    fleet: Fleet, request: RevokeRequest, revocation: Revocation, old_ids: set[str], *, restore_files: bool
) -> t.Iterator[Wave]:
    yield from _replacing(fleet, revocation, old_ids)
    yield from _restarting(fleet, request, revocation, restore_files=restore_files)
    if revocation["stage"] == "replaced":  # A server that has started meanwhile has set its old password again.
        yield from _server_password_deletion(fleet, old_ids)
        yield from _late_ipsec_key(fleet, request, old_ids)


def with_old_node_password(nodes: t.Mapping[str, Facts], old_ids: set[str]) -> dict[str, str]:
    return {host: facts["node_name"] for host, facts in nodes.items() if facts["key_ids"].get(NODE_PASSWORD) in old_ids}


def node_password_deletion(whose: str, names: t.Iterable[str], api_host: str) -> list[Wave]:
    step = DeleteNodePasswords(sorted(names))
    return [Wave(f"Drop the {whose}' node passwords", [api_host], step)] if step.nodes else []


def _server_password_deletion(fleet: Fleet, old_ids: set[str]) -> list[Wave]:
    names = with_old_node_password({server.host: server.facts for server in fleet.servers}, old_ids).values()
    return node_password_deletion("servers", names, api_server(fleet).host)


def _replacing(fleet: Fleet, revocation: Revocation, old_ids: set[str]) -> t.Iterator[Wave]:
    if revocation["stage"] != "replaced":
        able = [s for s in fleet.servers if s.holds_datastore]
        # At an earlier stage, the waves before this one see to it that all are healthy.
        able = [s for s in able if revocation["stage"] == "begun" or not s.control["unhealthy"]]
        if not able:
            raise RefusedError("No server is healthy, so none can save the new CAs", "Start them, then run again.")
        yield from _server_password_deletion(fleet, old_ids)
        is_all = revocation["mode"] == EVERYTHING
        what = "all five CAs, the service-account key and the IPsec key" if is_all else "the client CA"
        yield Wave(f"Replace {what}", [able[0].host], ReplaceCAs(revocation), [NEW_CA_FILES])
    yield Wave("Ready the servers for that", [server.host for server in fleet.servers], PrepareForNewCAs(revocation))


def _restarting(
    fleet: Fleet, request: RevokeRequest, revocation: Revocation, *, restore_files: bool
) -> t.Iterator[Wave]:
    """New etcd CAs part a member from its peers, so all then restart together. So do servers that are down."""
    holders = [server for server in fleet.servers if server.holds_datastore]
    is_resumed = revocation["stage"] != "begun"
    together = [s for s in holders if revocation["mode"] == EVERYTHING or (is_resumed and s.is_down)]
    restart = RollingRestart(fleet.servers, together, request.fleet.hand_over)
    for number, (hosts, options) in enumerate(restart.groups(fleet, wait_ready=True)):
        if options.together:
            # An etcd-only server is never ready without an API server, which may in turn be waiting for it.
            options.wait_ready = any(server.control["apiserver"] for server in holders)
            yield Wave("Restart the servers together", hosts, RestartWithNewCAs(options))
            yield Wave("Wait until they serve with the new CAs", hosts, WaitForNewCAs(options.wait_ready))
        else:
            yield Wave(f"Restart {hosts[0]} with the new CA", hosts, RestartWithNewCAs(options))
        if restore_files and not number:
            yield Wave("Check that the bootstrap data has lost no file", hosts[:1], RestoreLostFiles())


def _late_ipsec_key(fleet: Fleet, request: RevokeRequest, old_ids: set[str]) -> t.Iterator[Wave]:
    """Releases up to 0.4.0 saved the CAs without a new IPsec key. If the key did come with them, no server restarts."""
    [path] = IPSEC.key_files
    is_old = {server.host: server.facts["key_ids"].get(path) in old_ids for server in fleet.servers}
    if any(is_old.values()):
        first = min((server for server in fleet.servers if server.holds_datastore), key=lambda s: is_old[s.host])
        yield Wave("Save a new IPsec key", [first.host], ReplaceIpsecKey())
        for hosts, options in RollingRestart(fleet.servers, [], request.fleet.hand_over).groups(fleet, wait_ready=True):
            restart = RestartWithNewCAs(options, new_ipsec_key=True)
            yield Wave("Restart each server that has the old IPsec key", hosts, restart)
