"""Read from the API all the time, as a client does that may ask any server."""

import contextlib
import time

from lab.standin import client

from .background_loop import repeating

READ_EVERY = 0.2
# An election takes 5 s or more. A read that no server has answered by this time has failed.
CLIENT_TIMEOUT = 3


@contextlib.contextmanager
def reading(cluster):
    assert not cluster.build["quick"], "A quick election would end before a read has failed."
    context, results = cluster.admin_context(cluster["s1"]), []

    def read(servers):
        deadline = time.monotonic() + CLIENT_TIMEOUT
        for server in servers:
            left = deadline - time.monotonic()
            with contextlib.suppress(*client.NETWORK_ERRORS):
                url = f"https://{server.address}:{server.api_port}"
                if left > 0 and client.request(url, context, "GET", "/api/v1/nodes/s1", timeout=left)[0] == 200:
                    return True
        return False

    def read_from_the_next():
        first = len(results) % len(cluster.servers)
        results.append(read(cluster.servers[first:] + cluster.servers[:first]))

    with repeating(read_from_the_next, READ_EVERY):
        yield results
