"""Read from the API all the time, as a client does that may ask any server."""

import contextlib
import itertools
import threading
import time

from lab.standin import client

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
