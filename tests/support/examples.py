"""The examples in the project's own documentation."""

import ast

import yaml

from .frontends import REPO


def module_examples(name):
    tree = ast.parse((REPO / f"plugins/modules/{name}.py").read_text())
    text = next(
        node.value.value for node in tree.body if isinstance(node, ast.Assign) and node.targets[0].id == "EXAMPLES"
    )
    return yaml.safe_load(text)


def on_folder_host(task_list):
    """A block in which every module works in the host's folder."""
    modules = {key for task in task_list for key in task if key.startswith("k3stoken.fleet.")}
    return [{"module_defaults": {module: {"root": "{{ k3stoken_root }}"} for module in modules}, "block": task_list}]
