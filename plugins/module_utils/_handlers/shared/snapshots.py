"""The snapshot that goes to the cluster's bucket too."""

from __future__ import annotations

from ..._server.s3_upload import confirm_upload, save_to_s3
from ..._server.server import Server
from ..._steps.shared import S3Upload, SaveSnapshot
from ..outcome import Outcome


def upload(server: Server, step: SaveSnapshot, wish: S3Upload) -> Outcome:
    if wish.confirm:
        confirm_upload(server)
        return Outcome(False, "the snapshot is in the bucket")
    name = step.snapshot["name"]
    result = save_to_s3(server, name, server.accepted_as_server() or "", wish.rotation)
    server.keyring.note_snapshot(step.token, step.snapshot)
    return Outcome(True, f"saved {server.snapshot_directory}/{name}*, which opens with {step.token}, and {result}")
