"""A 3-server rotation against a bare loop that does the same three restarts behind the same health gate."""

import statistics
import time

from lab.host import wait_for
from support.frontends import playbook

from .measure import timed

START_SECONDS, SETTLE_SECONDS, ROUNDS = 12, 3, 3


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

    turns = [(timed(bare_loop), timed(rotate)) for _ in range(ROUNDS)]
    yield "each turn: " + ", ".join(f"{ours:.1f} against {bare:.1f} s" for bare, ours in turns)
    bare, ours = map(statistics.median, zip(*turns, strict=True))
    yield f"3-server rotation: {ours:.1f} s; bare loop {bare:.1f} s; {ours / bare:.2f}x"
