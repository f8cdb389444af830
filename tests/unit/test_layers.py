"""Imports point one way, and what decides touches no file, socket or clock."""

import ast

import pytest
from support.frontends import REPO

CORE = REPO / "plugins/module_utils"
LAYERS = [
    ("_tokens",),
    ("_facts",),
    ("_steps",),
    ("_node", "_cluster", "_snapshots"),
    ("_server",),
    ("_audit",),
    ("_plans",),
    ("_handlers",),
    ("_runs",),
]
RANK = {package: rank for rank, layer in enumerate(LAYERS) for package in layer}
PURE = {
    *(
        "__future__",
        "base64",
        "binascii",
        "collections",
        "contextlib",
        "csv",
        "dataclasses",
        "datetime",
        "enum",
        "fnmatch",
        "functools",
    ),
    *("hashlib", "hmac", "ipaddress", "json", "math", "re", "shlex", "struct", "typing", "urllib.parse", "os.urandom"),
}


def imports_of(path):
    """The core's own files as paths, and all else by name."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (node.module if node.module in PURE else f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            place = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            yield from (
                place / f"{alias.name}.py" if place.is_dir() else place.with_suffix(".py") for alias in node.names
            )


def package_of(path):
    return path.relative_to(CORE).parts[0]


def test_the_core_imports_only_downwards_and_never_ansible():
    wrong = []
    for path in CORE.glob("_*/**/*.py"):
        own = package_of(path)
        for imported in imports_of(path):
            other = imported.partition(".")[0] if isinstance(imported, str) else package_of(imported)
            if other == "ansible" or (other in RANK and other != own and RANK[other] >= RANK[own]):
                wrong.append((path.name, other))

    assert not wrong


@pytest.mark.parametrize("package", ["_plans", "_audit", "_facts", "_steps"])
def test_what_decides_is_pure(package):
    reached = set((CORE / package).rglob("*.py"))
    pending, outside = list(reached), set()
    assert reached
    while pending:
        path = pending.pop()
        calls = (node.func for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call))
        assert not {getattr(call, "id", None) or getattr(call, "attr", None) for call in calls} & {
            "open",
            "now",
            "today",
        }
        for imported in set(imports_of(path)) - reached:
            if isinstance(imported, str):
                outside.add(imported)
            else:
                reached.add(imported)
                pending.append(imported)

    assert not outside - PURE
