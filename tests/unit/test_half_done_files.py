"""Every file that release 0.2.0 left in a half-done job opens whole: no field of it is lost or changed."""

import json
import os

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.join.undo_log import UndoLog
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.revoke.old_credentials import (
    old_credentials_file,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._server.checkpoint_files import read_checkpoints
from ansible_collections.k3stoken.fleet.plugins.module_utils._server.k3s_server import Server
from support.half_done import recorded
from support.node_trees import UNIT, node_in, unit


def read_keyring(server):
    ring = server.keyring
    tokens = [{**entry, "password": ring.passwords[entry["fingerprint"]]} for entry in ring.facts["tokens"]]
    return {**ring.facts, "tokens": tokens}


READERS = {
    "keyring.json": read_keyring,
    "lock.json": lambda server: server.lock.read(),
    "join.json": lambda server: UndoLog.read_from(server.node.machine).state,
    "restore.json": lambda server: read_checkpoints(server)["restore"],
    "revoke.json": lambda server: read_checkpoints(server)["revoke"],
    "revoked-samples.json": lambda server: old_credentials_file(server).read(),
}
STATES = {
    f"{job}-{kind}-{stage}": state
    for job in ("rotation", "join", "restore", "revocation")
    for kind, states in recorded(job).items()
    for stage, state in states.items()
}


def documents_in(state):
    return [(file["path"], file["text"]) for file in state["files"] if file["path"].endswith(".json")]


@pytest.mark.parametrize("stage", STATES)
def test_each_file_opens_whole(tmp_path, stage):
    for path, text in documents_in(STATES[stage]):
        server = Server(node_in(tmp_path, {UNIT: unit("server"), path: text}), Clock())
        written = json.loads(text)

        read = READERS[os.path.basename(path)](server)

        written.pop("format", None)
        assert {key: read[key] for key in written} == written, path


def test_every_stage_of_the_release_is_recorded():
    found = {}
    for path, text in (each for state in STATES.values() for each in documents_in(state)):
        document, seen = json.loads(text), found.setdefault(os.path.basename(path), set())
        seen.update(entry["state"] for entry in document.get("tokens", ()))
        if "stage" in document:
            seen.add(document["stage"])
        if "started" in document:
            seen.add("failed" if document["failure"] else "started" if document["started"] else "not started")

    assert found == {
        "keyring.json": {"pending", "current", "retired"},
        "lock.json": set(),
        "join.json": {"not started", "started", "failed"},
        "restore.json": {"halting", "halted", "reset", "joining", "back", "done"},
        "revoke.json": {"begun", "replacing", "replaced", "done"},
        "revoked-samples.json": set(),
    }
