"""The API stays up through a rotation, and it is the hand-over of etcd's leadership that keeps it so."""

import contextlib
import itertools
import re
import threading
import time

import pytest
from lab.standin import client
from support.driver import Driver

READ_EVERY = 0.2
# An election takes 5 s or more. A read that no server has answered by this time has failed.
CLIENT_TIMEOUT = 3


@contextlib.contextmanager
def reading(cluster):
    context, results, done = cluster.admin_context(cluster["s1"]), [], threading.Event()

    def read(servers):
        deadline = time.monotonic() + CLIENT_TIMEOUT
        for server in servers:
            left = deadline - time.monotonic()
            with contextlib.suppress(*client.NETWORK_ERRORS):
                if left > 0 and client.request(server.url, context, "GET", "/api/v1/nodes/s1", timeout=left)[0] == 200:
                    return True
        return False

    def keep_reading():
        for first in itertools.cycle(range(len(cluster.servers))):
            results.append(read(cluster.servers[first:] + cluster.servers[:first]))
            if done.wait(READ_EVERY):
                return

    reader = threading.Thread(target=keep_reading)
    reader.start()
    try:
        yield results
    finally:
        done.set()
        reader.join()


@pytest.mark.parametrize("servers", [3, 5])
def test_no_read_fails(lab, servers):
    cluster = lab.cluster(["config"] * servers)

    with reading(cluster) as results:
        rotation = Driver(cluster).run()
    assert all(results)
    assert len(results) > 10
    assert "handed etcd leadership" in rotation.said

    with reading(cluster) as without:
        Driver(cluster, hand_over=False).run()
    assert not all(without)
    print(f"failed reads: {results.count(False)} of {len(results)}; without: {without.count(False)} of {len(without)}")


def test_a_gateway_that_does_not_answer_is_a_warning(lab):
    cluster = lab.cluster(["config"] * 3)
    driver = Driver(cluster)

    def hide_gateway(_, wave):
        if wave and wave["step"] == "restart" and wave["hosts"] == ["s3"]:
            path = f"{cluster['s3'].server_dir}/db/etcd/config"
            cluster["s3"].write(
                path, re.sub(r"(listen-client-urls: ).*", r"\1https://127.0.0.1:1", cluster["s3"].read(path))
            )

    assert "leadership was not handed over" in driver.run(hide_gateway).said
