"""`status -i` on three real servers and two agents over SSH, against Ansible's ping with become."""

import sys

from support.frontends import ANSIBLE_DEFAULTS, BIN, REPO, environment

from .measure import compared, cost_of

ON_REAL_BINARY = True
ROUNDS = 3


def run(lab):
    cluster = lab.cluster(["config"] * 3, ["config"] * 2)
    cluster.wait_alive(*cluster.hosts)
    inventory, env = cluster.inventory, environment(**ANSIBLE_DEFAULTS)
    ping = [BIN / "ansible", "all", "-i", inventory, "--become", "-m", "ping"]
    status = [sys.executable, REPO / "kubectl-k3stoken", "status", "-i", inventory]
    turns = [(cost_of(ping, env).seconds, cost_of(status, env).seconds) for _ in range(ROUNDS + 1)]
    yield from compared("status of 5 hosts", "ping", turns[1:])  # The first turn opens the SSH connections.
