from ..._facts.drain_state import DRAIN_FORMAT
from ..._server.checkpoint_files import checkpoint_file
from ..._steps.drain import RecordDrainStage
from ..outcome import Outcome
from ..step_context import StepContext


def record_drain_stage(context: StepContext, step: RecordDrainStage) -> Outcome:
    checkpoint_file(context.server, DRAIN_FORMAT).write({"stage": step.stage})
    return Outcome(True, f"recorded {step.stage}")
