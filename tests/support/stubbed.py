"""The collection with a stub for every module, for what the controller does with more hosts than can run here."""

import json
import shutil

from .frontends import REPO
from .model import Model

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


def stubbed_collection(folder):
    """Returns the environment in which Ansible finds it."""
    collection = folder / "ansible_collections/k3stoken/fleet"
    for name in ("meta", "playbooks", "plugins", "roles"):
        shutil.copytree(REPO / name, collection / name)
    (collection / "plugins/plugin_utils/_host_action.py").write_text(STUB)
    return {"ANSIBLE_COLLECTIONS_PATH": str(folder), "SURVEYS": str(folder)}


def stubbed_inventory(folder, agents, order=None):
    surveys = Model(agents=agents).surveys()
    for host, survey in surveys.items():
        (folder / host).write_text(json.dumps(survey))
    inventory = folder / "inventory.json"
    inventory.write_text(json.dumps({"all": {"hosts": dict.fromkeys(order or surveys)}}))
    return inventory
