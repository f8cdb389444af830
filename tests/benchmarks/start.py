"""The commands that need no cluster, against a Python that does nothing."""

import sys

from support.frontends import REPO

from .measure import side_by_side

COMMANDS = (["generate"], ["inspect", "abcdef.0123456789abcdef"], ["--help"])


def run(_):
    ours = [[sys.executable, REPO / "kubectl-k3stoken", *command] for command in COMMANDS]
    bare, *costs = side_by_side([[sys.executable, "-c", "pass"], *ours], rounds=41)
    for command, cost in zip(COMMANDS, costs, strict=True):
        yield f"{command[0]}: {cost.seconds * 1000:.0f} ms, {cost.seconds / bare.seconds:.1f}x a bare Python"
