"""Imports point one way."""

import ast

from support.frontends import REPO

CORE = REPO / "plugins/module_utils"
LAYERS = [("_tokens",), ("_node", "_cluster"), ("_snapshots",), ("_rotation",), ("_joining", "_audit")]
RANK = {package: rank for rank, layer in enumerate(LAYERS) for package in layer}


def test_the_core_imports_only_downwards_and_never_ansible():
    wrong = []
    for path in CORE.glob("_*/**/*.py"):
        own = path.relative_to(CORE).parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            other = (node.module or "").partition(".")[0] if isinstance(node, ast.ImportFrom) else None
            if other == "ansible" or (other in RANK and other != own and RANK[other] >= RANK[own]):
                wrong.append((path.name, other))

    assert not wrong
