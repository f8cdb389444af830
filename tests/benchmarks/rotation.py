"""Three real k3s or RKE2 servers over SSH, against a bare loop of the same restarts behind the same health gate."""

import time

from lab.real import DISTRIBUTION
from support.availability import reading
from support.frontends import ANSIBLE_DEFAULTS, playbook

from .measure import compared, timed

ON_REAL_BINARY = True
SETTLE_SECONDS, ROUNDS = 3, 3


def run(lab, what="rotation", **variables):
    cluster = lab.cluster(["config"] * 3)
    cluster.wait_alive(*cluster.hosts)
    reads = []

    def bare_loop():
        for server in cluster.servers:
            server.systemctl("restart", server.service)
            server.wait_serving()
            server.wait_for(
                lambda server=server: cluster.api("GET", "/readyz", server=server)[0] == 200, "is not ready"
            )
            time.sleep(SETTLE_SECONDS)

    def rotate():
        playbook(
            "rotate", cluster.inventory, env=ANSIBLE_DEFAULTS, k3stoken_settle=SETTLE_SECONDS, **variables
        ).succeeded()

    def turn():
        with reading(cluster):  # The same load for both.
            bare = timed(bare_loop)
        with reading(cluster) as results:
            ours = timed(rotate)
        reads.extend(results)
        return bare, ours

    yield from compared(f"{what} of 3 {DISTRIBUTION} servers", "bare loop", [turn() for _ in range(ROUNDS)])
    yield f"failed API reads: {reads.count(False)} of {len(reads)}"
