from ..._facts.drain_state import DRAIN_FORMAT
from ..._server.checkpoint_files import checkpoint_file
from ..._steps.drain_steps import RecordDrainStage
from ..step_context import StepContext
from ..step_outcome import Outcome


def record_drain_stage(context: StepContext, step: RecordDrainStage) -> Outcome:
    checkpoint_file(context.server, DRAIN_FORMAT).write({"stage": step.stage})
    return Outcome(True, f"recorded {step.stage}")
