"""A server's checkpoint of a renewal."""

from __future__ import annotations

from ..._facts.renewal_state import RENEW_FORMAT
from ..._server.checkpoint_files import checkpoint_file
from ..._steps.renew_steps import MarkRenewalDone, RecordRenewal
from ..step_context import StepContext
from ..step_outcome import Outcome


def record_renewal(context: StepContext, step: RecordRenewal) -> Outcome:
    checkpoint_file(context.server, RENEW_FORMAT).write(step.renewal)
    return Outcome(True, "recorded the renewal")


def mark_renewal_done(context: StepContext, step: MarkRenewalDone) -> Outcome:
    checkpoint_file(context.server, RENEW_FORMAT).remove()
    return Outcome(True, "the renewal is done")
