"""The reasons not to begin a restore."""

from __future__ import annotations

import re
import typing as t

from ..._errors import RefusedError
from ..._facts.fleet import Fleet, ServerView
from ..._facts.membership import missing_servers, unreachable_remark
from ..._facts.restore_state import Restore, same_cluster_cas
from ..._facts.revocation_state import TrustedCAs, ca_history
from ..._facts.survey import Facts
from ..._printable_text import listing
from ..plan import Run
from ..shared.cluster_lock import lock_refusals
from ..shared.refusals import Refusals, host_refusals
from .request import OpenedSnapshot, RestoreHosts, RestoreRequest

_SPARE_BYTES = 256 << 20  # etcd sets aside two log files.
# On the first server: the unpacked snapshot, the datastore, and the copy that k3s reads it from at each start.
_FIRST_SERVER_COPIES, _PEER_COPIES = 3, 2


def fleet_refusals(hosts: RestoreHosts, request: RestoreRequest, run: Run) -> Refusals:
    fleet = hosts.fleet
    yield from lock_refusals(fleet.locks, run)
    yield from host_refusals(fleet, request.fleet)
    if not fleet.servers and not fleet.unreadable:
        yield RefusedError(
            f"No server is in this run{unreachable_remark(fleet)}",
            "Include one. A fresh host needs the k3s or RKE2 binary.",
        )
    if fleet.bare:
        yield RefusedError(f"{listing(fleet.bare)}: neither k3s nor RKE2 is there", "Install it, or leave them out.")
    for host, restore_facts in hosts.restore_facts.items():
        if restore_facts["obstacle"]:
            yield RefusedError(f"{host} cannot be restored", restore_facts["obstacle"])
    for host, facts in fleet.nodes.items():
        if facts["unwritable"]:
            yield RefusedError(f"The token of {host} cannot be rewritten", facts["unwritable"])
    names = [facts["node_name"] for facts in fleet.nodes.values()]
    if len(set(names)) < len(names):
        twice = listing(sorted({name for name in names if names.count(name) > 1}))
        yield RefusedError(f"Several hosts would be the Node {twice}", "Give each its own k3stoken_node_name.")


def missing_server_refusals(fleet: Fleet) -> Refusals:
    alive = [name for name, is_alive in missing_servers(fleet).items() if is_alive]
    if alive:
        yield RefusedError(
            f"These servers are alive and not in this run, so they would go on with the old data: {listing(alive)}"
            + unreachable_remark(fleet),
            "Include them, or stop them. One that has just died looks alive for a minute.",
        )


def cluster_refusals(nodes: t.Mapping[str, Facts], ca_digests: t.Collection[str | None], whose: str) -> Refusals:
    foreign = [host for host, facts in nodes.items() if facts["ca_digest"] not in (None, *ca_digests)]
    if foreign:
        yield RefusedError(
            f"{whose} is of another cluster than {listing(foreign)}, or is from before its CA was replaced by hand",
            "Check both. To put it there all the same, uninstall k3s from those hosts, and put the binary back.",
        )


def other_cluster_refusals(fleet: Fleet, restore: Restore, first_server: ServerView) -> Refusals:
    """Where no snapshot is at hand. A fresh first server has a CA of its own until its reset is through."""
    others = {host: facts for host, facts in fleet.nodes.items() if host != first_server.host}
    seen: list[Facts | TrustedCAs] = [first_server.facts, *others.values(), *ca_history(fleet.revocation)]
    ours = (each["ca_digest"] for each in seen if each["ca_hash"] == restore["ca_hash"])
    return cluster_refusals(
        others, same_cluster_cas(fleet, next(filter(None, ours), None)), f"The data of {first_server.host}"
    )


def snapshot_refusals(hosts: RestoreHosts, opened: OpenedSnapshot, first_server: ServerView) -> Refusals:
    fleet, contents = hosts.fleet, opened.contents
    yield from cluster_refusals(fleet.nodes, same_cluster_cas(fleet, opened.ca_digest), "The snapshot")
    if contents["kind"] == "sqlite" and (
        len(fleet.servers) > 1 or hosts.restore_facts[first_server.host]["wants_etcd"]
    ):
        yield RefusedError(
            "The snapshot is of sqlite, and these servers are set up for etcd",
            "Restore it on one server without cluster-init. Setting that afterwards moves the data to etcd.",
        )
    needed = max(contents["versions"], key=_release, default="")
    for host, facts, control in fleet.servers:
        restore_facts = hosts.restore_facts[host]
        if facts["version"] and _release(facts["version"]) < _release(needed):
            yield RefusedError(
                f"The snapshot is of {needed}, and {host} has the older {facts['version']}", "Upgrade its binary first."
            )
        room = _SPARE_BYTES + contents["size"] * (_FIRST_SERVER_COPIES if host == first_server.host else _PEER_COPIES)
        if control["datastore"] != "none" and restore_facts["free"] < room:
            yield RefusedError(
                f"{host} has too little disk: {restore_facts['free'] >> 20} MiB are free, "
                f"and it needs {room >> 20} MiB",
                f"Make room under {facts['data_dir']}.",
            )
        if opened.encrypted and not restore_facts["encrypts"]:
            yield RefusedError(
                f"The snapshot's Secrets are encrypted, and {host} could not read them",
                "Set secrets-encryption: true there, or in its k3stoken_config if it has never started.",
            )


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]
