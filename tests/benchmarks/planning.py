"""The pure plan, for large fleets."""

from ansible_collections.k3stoken.fleet.plugins.plugin_utils._fleet.task_list import task_list_of
from support.cluster_model import Model

from .measure import timed


def run(_):
    for hosts in (500, 5000, 50_000):
        model = Model(servers=5, agents=hosts - 5)
        surveys = model.surveys()
        seconds = min(
            timed(lambda model=model, surveys=surveys: task_list_of(model.plan(surveys), list(surveys), check=False))
            for _ in range(5)
        )
        yield f"plan for {hosts} hosts: {seconds * 1000:.1f} ms"
