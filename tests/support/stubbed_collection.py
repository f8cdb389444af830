"""The collection with a stub for every module, for what the controller does with more hosts than can run here."""

import json
import shutil

from .cluster_model import Model
from .frontends import REPO

STUB = """
import json, os

def stub(self, name, args, task_vars, **_):
    step = args.get("request", args).get("step")
    kept = {"kept": {"pid": 0}} if args.get("keep_for") else {}
    if not step or step["steps"][0]["step"] == "survey-host":
        with open(os.path.join(os.environ["SURVEYS"], task_vars["inventory_hostname"])) as survey:
            return {"answer": json.load(survey), **kept}
    return {"changed": True, "msg": "done", **kept}

HostAction.run_module = stub
"""


def stubbed_collection(folder):
    """Returns the environment in which Ansible finds it."""
    collection = folder / "ansible_collections/k3stoken/fleet"
    for name in ("meta", "playbooks", "plugins", "roles"):
        shutil.copytree(REPO / name, collection / name)
    with (collection / "plugins/plugin_utils/_host_action.py").open("a") as file:
        file.write(STUB)
    with (collection / "plugins/action/_run_public_module.py").open("a") as file:
        file.write("\n_zipped_yaml = str\n")  # A bare play must not pay for our lending of PyYAML.
    return {"ANSIBLE_COLLECTIONS_PATH": str(folder), "SURVEYS": str(folder)}


def stubbed_inventory(folder, agents, order=None):
    surveys = Model(agents=agents).surveys()
    for host, survey in surveys.items():
        (folder / host).write_text(json.dumps(survey))
    inventory = folder / "inventory.json"
    inventory.write_text(json.dumps({"all": {"hosts": dict.fromkeys(order or surveys)}}))
    return inventory
