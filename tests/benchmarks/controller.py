"""The controller's own time for each host, in fleets too large to run here. A stub answers for every module."""

import functools
import json
import shutil

from support.frontends import REPO, Run
from support.model import Model

from .measure import timed

STUB = """
import json, os
from ansible.plugins.action import ActionBase

class ActionModule(ActionBase):
    _requires_connection = False

    def run(self, tmp=None, task_vars=None):
        if self._task.action.endswith("k3s_node_info"):
            with open(os.path.join(os.environ["SURVEYS"], task_vars["inventory_hostname"])) as survey:
                return json.load(survey)
        return {"changed": True, "msg": "done", "passwords": {}}
"""


def run(lab):
    collection = lab.directory / "ansible_collections/k3stoken/fleet"
    for folder in ("meta", "playbooks", "plugins", "roles"):
        shutil.copytree(REPO / folder, collection / folder)
    (collection / "plugins/action/_on_host.py").write_text(STUB)
    env = {"ANSIBLE_COLLECTIONS_PATH": str(lab.directory), "SURVEYS": str(lab.directory)}

    def rotate(agents):
        surveys = Model(agents=agents).surveys()
        for host, survey in surveys.items():
            (lab.directory / host).write_text(json.dumps(survey))
        inventory = lab.directory / "inventory.json"
        inventory.write_text(json.dumps({"all": {"hosts": dict.fromkeys(surveys)}}))
        done = Run("k3stoken.fleet.rotate", inventory, env=env).wait(timeout=3600).succeeded()
        assert sum(map(bool, done.changed.values())) == len(surveys)

    alone = timed(functools.partial(rotate, 0))
    for agents in (100, 1000):
        seconds = timed(functools.partial(rotate, agents))
        yield f"controller, {agents} agents: {seconds:.1f} s: {(seconds - alone) / agents * 1000:.0f} ms for each"
