"""Save a snapshot, also to the cluster's S3 bucket."""

from __future__ import annotations

from ..._server.s3_upload import confirm_upload, save_to_s3
from ..._server.save_snapshot import take_snapshot
from ..._steps.shared_steps import ConfirmS3Upload, SaveSnapshot
from ..step_context import StepContext
from ..step_outcome import Outcome


def save_snapshot(context: StepContext, step: SaveSnapshot) -> Outcome:
    server, name = context.server, step.snapshot["name"]
    password, upload = server.accepted_as_server() or "", ""
    if step.upload:
        upload = f", and {save_to_s3(server, name, password, step.upload.rotation)}"
    else:
        take_snapshot(server, name, password)
    server.keyring.record_snapshot(step.token, step.snapshot)
    return Outcome(True, f"saved {server.snapshot_directory}/{name}*, which opens with {step.token}{upload}")


def confirm_s3_upload(context: StepContext, step: ConfirmS3Upload) -> Outcome:
    confirm_upload(context.server)
    return Outcome(False, "the snapshot is in the bucket")
