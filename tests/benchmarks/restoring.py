"""Three real servers over SSH, against a bare script of the same stops, reset and starts."""

import time
from concurrent.futures import ThreadPoolExecutor

from support.frontends import ANSIBLE_DEFAULTS, playbook
from support.manual_reset import RESET_DONE, drop_data, reset, take_snapshot

from .measure import compared, timed

ON_REAL_BINARY = True
SETTLE_SECONDS, ROUNDS = 3, 3
OLD, NEW = "of-the-snapshot", "current"


def run(lab):
    cluster = lab.cluster(["config"] * 3, token=OLD)
    first, *peers = cluster.servers
    snapshot = take_snapshot(first)
    playbook("rotate", cluster.inventory, k3stoken_new_token=NEW, k3stoken_timeout=180).succeeded()

    def start(server, settle=SETTLE_SECONDS):
        server.restart()
        server.wait_for(lambda: cluster.api("GET", "/readyz", server=server)[0] == 200, "is not ready")
        time.sleep(settle)

    def bare_script():
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda server: server.stop(), cluster.servers))
        first.set_token(OLD)
        assert RESET_DONE in reset(first, snapshot)[1]
        start(first, settle=0)
        assert first.put_token(OLD, NEW) == 200
        first.set_token(NEW)
        start(first)
        for peer in peers:
            drop_data(peer)
            start(peer)

    def restore():
        given = {"k3stoken_snapshot": snapshot, "k3stoken_confirm": True, "k3stoken_restore_again": True}
        patience = {"k3stoken_settle": SETTLE_SECONDS, "k3stoken_timeout": 180}
        playbook("restore", cluster.inventory, env=ANSIBLE_DEFAULTS, **given, **patience).succeeded()

    yield from compared(
        "3-server restore", "bare script", [(timed(bare_script), timed(restore)) for _ in range(ROUNDS)]
    )
