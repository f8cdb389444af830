"""A server's checkpoint of a rotation of the encryption key."""

from __future__ import annotations

from ..._facts.encryption import KEY_ROTATION_FORMAT
from ..._server.checkpoint_files import checkpoint_file
from ..._steps.encryption_steps import MarkKeyRotationDone, RecordKeyRotation
from ..step_context import StepContext
from ..step_outcome import Outcome


def record_key_rotation(context: StepContext, step: RecordKeyRotation) -> Outcome:
    checkpoint_file(context.server, KEY_ROTATION_FORMAT).write(step.rotation)
    return Outcome(True, "recorded the rotation")


def mark_key_rotation_done(context: StepContext, step: MarkKeyRotationDone) -> Outcome:
    checkpoint_file(context.server, KEY_ROTATION_FORMAT).remove()
    return Outcome(True, "the rotation is done")
