from ..._steps.drain_steps import RecordDrainStage
from ..plan import Plan, Wave
from ..shared.cluster_lock import add_lock


def plan_drain(fleet, stage, run):
    plan, servers = Plan(run.holder["run"]), [server.host for server in fleet.servers]
    plan.before_agents = [Wave("Record the stage", servers, RecordDrainStage(stage))]
    add_lock(plan, servers, run, fleet.keyring["generation"], fleet.membership["members"])
    return plan
