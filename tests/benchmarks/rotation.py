"""A 3-server rotation against a bare loop that does the same three restarts behind the same health gate."""

import statistics
import time

from lab.host import wait_for
from support.frontends import playbook

START_SECONDS, SETTLE_SECONDS, ROUNDS = 12, 3, 2


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def run(lab):
    cluster = lab.cluster(["config"] * 3)
    for server in cluster.servers:
        server.fault("start-slow", seconds=START_SECONDS)

    def bare_loop():
        for server in cluster.servers:
            server.systemctl("restart", server.service)
            wait_for(lambda server=server: cluster.api("GET", "/readyz", server=server)[0] == 200, "not ready")
            time.sleep(SETTLE_SECONDS)

    def rotate():
        playbook("rotate", cluster.inventory, k3stoken_settle=SETTLE_SECONDS).succeeded()

    bare, ours = map(statistics.median, zip(*[(timed(bare_loop), timed(rotate)) for _ in range(ROUNDS)], strict=True))
    yield f"3-server rotation: {ours:.1f} s; bare loop {bare:.1f} s; {ours / bare:.2f}x"
