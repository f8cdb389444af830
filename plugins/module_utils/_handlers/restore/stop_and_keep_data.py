"""Stop a server, and keep what a restore replaces."""

from __future__ import annotations

import os
import shutil

from ..._clock import Timeouts
from ..._facts.restore_facts import KEPT_PREFIX
from ..._facts.restore_state import RESTORE_FORMAT, RUNNING_STAGES, Restore, RestoreStage, RestoreState
from ..._node.node_identity import cluster_ca
from ..._server.checkpoint_files import checkpoint_file, save_restore_stage
from ..._server.k3s_server import Server
from ..._server.start_without_peer import put_server_setting_back
from ..._server.stop_server import stop_server
from ..._steps.restore_steps import MoveDatastoreAside, StopServer
from ..._tokens.bootstrap_data import CREDENTIALS
from ..step_context import StepContext
from ..step_outcome import Outcome

_DATA = ("etcd", "state.db-shm", "state.db-wal", "state.db", "reset-flag")


def stop_for_restore(context: StepContext, step: StopServer) -> Outcome:
    """Also a server whose data is aside already, since an earlier release left RKE2's control plane running there."""
    server, restore = context.server, step.restore
    state = checkpoint_file(server, RESTORE_FORMAT).read()
    if not state or state["journal"]["id"] != restore["id"]:
        put_server_setting_back(server)  # A job that this restore gives up may have cleared it.
        begin_restore_state(server.anew(), restore, "halting")
    elif state["stage"] not in ("halting", "halted"):  # A killed run's step went on after this run was planned.
        return Outcome(False, "it is past its stop")
    # At a boot, a server would bring the old cluster back with its old data, or begin a new cluster with none.
    server.service.set_enabled(False)
    return Outcome(True, "; ".join(["stopped", *stop_server(server, context.timeouts.timeout)]))


def move_datastore_aside(context: StepContext, step: MoveDatastoreAside) -> Outcome:
    server, timeouts = context.server, context.timeouts
    state = checkpoint_file(server, RESTORE_FORMAT).read_existing()
    if state["stage"] != "halting":
        return Outcome(False, "its data was set aside before")
    kept = move_data_aside(server, state["journal"], timeouts)
    for name in ("tls", "cred"):
        if server.node.machine.is_folder(server.path(name)):
            located = server.node.machine.locate
            shutil.copytree(located(server.path(name)), located(f"{kept}/{name}"), dirs_exist_ok=True)
    drop_credentials(server)
    save_restore_stage(server, state, "halted")
    return Outcome(True, f"what it had is in {kept}")


def begin_restore_state(server: Server, restore: Restore, stage: RestoreStage) -> RestoreState:
    """An earlier restore that was given up may have disabled the service, and changed its `server`."""
    earlier = checkpoint_file(server, RESTORE_FORMAT).read()
    earlier = earlier if earlier and earlier["stage"] not in RUNNING_STAGES else None
    state = RestoreState(
        journal=restore,
        stage=stage,
        since=0.0,
        enable=earlier["enable"] if earlier else server.service.is_enabled() or not cluster_ca(server.node),
        own_server=earlier["own_server"] if earlier else server.node.server_url,
    )
    save_restore_stage(server, state, stage)
    return state


def move_data_aside(server: Server, restore: Restore, timeouts: Timeouts) -> str:
    """Within db/, which may be a disk of its own. Nothing that is there already is written over."""
    stop_server(server, timeouts.timeout)  # Someone may have started it since.
    machine, kept = server.node.machine, server.path(f"db/{KEPT_PREFIX}-{restore['id']}")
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
