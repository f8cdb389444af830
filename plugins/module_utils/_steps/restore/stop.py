"""Stop a server, and keep what a restore replaces."""

from __future__ import annotations

import os
import shutil

from ..._clock import Patience
from ..._facts.restoring import KEPT_PREFIX
from ..._facts.survey import Journal, Progress
from ..._node.identity import cluster_ca
from ..._server.notes import note_stage, own_progress, read_progress
from ..._server.server import Server
from ..._server.shutdown import stop_server
from ..._tokens.bootstrap_data import CREDENTIALS
from ..outcome import Outcome

_DATA = ("etcd", "state.db-shm", "state.db-wal", "state.db", "reset-flag")


def stop_for_restore(server: Server, journal: Journal, patience: Patience) -> Outcome:
    """Also a server whose data is aside already, since an earlier release left RKE2's control plane running there."""
    progress = read_progress(server)
    if not progress or progress["journal"]["id"] != journal["id"]:
        take_up(server, journal, "halting")
    elif progress["stage"] not in ("halting", "halted"):  # A killed run's step went on after this run was planned.
        return Outcome(False, "it is past its stop")
    # At a boot, one with its old data would bring the old cluster back, and one with none could begin a new one.
    server.service.set_enabled(False)
    return Outcome(True, "; ".join(["stopped", *stop_server(server, patience.timeout)]))


def keep_what_is_replaced(server: Server, patience: Patience) -> Outcome:
    progress = own_progress(server)
    if progress["stage"] != "halting":
        return Outcome(False, "its data was set aside before")
    kept = set_data_aside(server, progress["journal"], patience)
    for name in ("tls", "cred"):
        if server.node.machine.is_folder(server.path(name)):
            located = server.node.machine.locate
            shutil.copytree(located(server.path(name)), located(f"{kept}/{name}"), dirs_exist_ok=True)
    drop_credentials(server)
    note_stage(server, progress, "halted")
    return Outcome(True, f"what it had is in {kept}")


def take_up(server: Server, journal: Journal, stage: str) -> Progress:
    """An earlier restore that was given up may have disabled the service, and changed its `server`."""
    earlier = read_progress(server)
    earlier = earlier if earlier and earlier["stage"] not in ("back", "done") else None
    progress = Progress(
        journal=journal,
        stage=stage,
        since=0.0,
        enable=earlier["enable"] if earlier else server.service.is_enabled() or not cluster_ca(server.node),
        own_server=earlier["own_server"] if earlier else server.node.server_url,
    )
    note_stage(server, progress, stage)
    return progress


def set_data_aside(server: Server, journal: Journal, patience: Patience) -> str:
    """Within db/, which may be a disk of its own. Nothing that is there already is written over."""
    stop_server(server, patience.timeout)  # Someone may have started it since.
    machine, kept = server.node.machine, server.path(f"db/{KEPT_PREFIX}-{journal['id']}")
    os.makedirs(machine.locate(server.path("db")), 0o700, exist_ok=True)
    os.makedirs(machine.locate(kept), 0o700, exist_ok=True)
    present = [name for name in _DATA if machine.exists(server.path(f"db/{name}"))]
    folder = kept
    while any(machine.exists(f"{folder}/{name}") for name in present):
        folder += "/later"
    for name in present:
        os.makedirs(machine.locate(folder), 0o700, exist_ok=True)
        os.rename(machine.locate(server.path(f"db/{name}")), machine.locate(f"{folder}/{name}"))
    return kept


def drop_credentials(server: Server) -> None:
    """k3s takes missing ones from the datastore, and will not start over newer ones."""
    for name in CREDENTIALS:
        server.node.machine.remove(server.path(name))
