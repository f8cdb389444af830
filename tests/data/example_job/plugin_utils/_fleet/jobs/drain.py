from ....module_utils._plans.drain.plan_drain import plan_drain
from ....module_utils._steps.shared_steps import SurveyHost
from ..job import Job


class DrainJob(Job):
    def survey(self):
        return SurveyHost(), {}

    def plan(self, surveys, owner, questions, inputs):
        fleet = surveys.fleet()
        return plan_drain(fleet, self.variables["stage"], owner.begin(fleet.locks.values())), {}
