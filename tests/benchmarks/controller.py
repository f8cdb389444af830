"""The controller's own time and memory, in fleets too large to run here. A stub answers for every module."""

import json
import shutil
import statistics

from support.frontends import ANSIBLE_DEFAULTS, BIN, REPO, environment
from support.model import Model

from .measure import compared, cost_of

ROUNDS = 3
STUB = """
import json, os
from ansible.plugins.action import ActionBase

class HostAction(ActionBase):
    def run_module(self, name, args, task_vars, **_):
        if name == "k3s_node_info" or args["step"]["steps"][0]["step"] == "survey":
            with open(os.path.join(os.environ["SURVEYS"], task_vars["inventory_hostname"])) as survey:
                return {"answer": json.load(survey)}
        return {"changed": True, "msg": "done"}
"""
BARE = """
- hosts: all
  gather_facts: false
  tasks:
    - {k3stoken.fleet.k3s_node_info: {}, register: survey}
    - k3stoken.fleet.k3s_token_rotate: {step: {steps: [{step: agent}]}}
"""


def run(lab):
    collection = lab.directory / "ansible_collections/k3stoken/fleet"
    for folder in ("meta", "playbooks", "plugins", "roles"):
        shutil.copytree(REPO / folder, collection / folder)
    (collection / "plugins/plugin_utils/_host_action.py").write_text(STUB)
    (lab.directory / "bare.yml").write_text(BARE)
    env = environment(**ANSIBLE_DEFAULTS, ANSIBLE_COLLECTIONS_PATH=str(lab.directory), SURVEYS=str(lab.directory))

    def cost(play, agents):
        surveys = Model(agents=agents).surveys()
        for host, survey in surveys.items():
            (lab.directory / host).write_text(json.dumps(survey))
        inventory = lab.directory / "inventory.json"
        inventory.write_text(json.dumps({"all": {"hosts": dict.fromkeys(surveys)}}))
        return cost_of([BIN / "ansible-playbook", "-i", inventory, play], env)

    ours = "k3stoken.fleet.rotate"
    plays = [(ours, 0), (ours, 100), (ours, 1000), (lab.directory / "bare.yml", 1000)]
    none, small, large, bare = zip(*([cost(*play) for play in plays] for _ in range(ROUNDS)), strict=True)
    turns = [(theirs.seconds, own.seconds) for theirs, own in zip(bare, large, strict=True)]
    yield from compared("controller, 1000 agents", "bare play", turns)
    base, *medians = (statistics.median(each.seconds for each in costs) for costs in (none, small, large))
    few, many = ((seconds - base) / agents * 1000 for seconds, agents in zip(medians, (100, 1000), strict=True))
    yield f"for each agent: {many:.0f} ms with 1000, {few:.0f} ms with 100; {many / few:.2f}x"
    yield f"largest process with 1000: {max(each.megabytes for each in large):.0f} MB; bare {bare[0].megabytes:.0f} MB"
