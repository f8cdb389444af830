import dataclasses

from .phases import Phase
from .step import Access, Step, Traits


@dataclasses.dataclass
class RecordDrainStage(Step):
    traits = Traits(Phase.PREPARE, "server", Access.NEEDS_LOCK, "to record the stage")

    stage: str
