"""The snapshot that goes to the cluster's bucket too."""

from __future__ import annotations

from .._facts.steps import Save, Upload
from .._server.offsite import confirm_upload, save_offsite
from .._server.server import Server
from .outcome import Outcome


def upload(server: Server, step: Save, wish: Upload) -> Outcome:
    if wish.confirm:
        confirm_upload(server)
        return Outcome(False, "the snapshot is in the bucket")
    name = step.snapshot["name"]
    result = save_offsite(server, name, server.accepted_as_server() or "", wish.rotation)
    server.keyring.note_snapshot(step.token, step.snapshot)
    return Outcome(True, f"saved {server.snapshot_directory}/{name}*, which opens with {step.token}, and {result}")
