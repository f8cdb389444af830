"""Read from the API all the time, as a client does that may ask any server."""

import contextlib
import time
from concurrent import futures

from lab.standin import client

from .background_loop import repeating

READ_EVERY = 0.2
# An election takes 5 s or more. A read that no server has answered by this time has failed.
CLIENT_TIMEOUT = 3


@contextlib.contextmanager
def reading(cluster, also_ask_next_after=CLIENT_TIMEOUT):
    """By default, a server that neither answers nor refuses uses up the whole read."""
    assert not cluster.build["quick"], "A quick election would end before a read has failed."
    context, results = cluster.admin_context(cluster.servers[0]), []

    def ask(server, deadline):
        with contextlib.suppress(*client.NETWORK_ERRORS):
            url, left = f"https://{server.address}:{server.api_port}", deadline - time.monotonic()
            return (
                left > 0
                and client.request(url, context, "GET", f"/api/v1/nodes/{cluster.servers[0].name}", timeout=left)[0]
                == 200
            )
        return False

    def read(servers):
        deadline, asked = time.monotonic() + CLIENT_TIMEOUT, []
        for server in servers:
            asked.append(pool.submit(ask, server, deadline))
            if futures.wait(asked[-1:], also_ask_next_after).done and asked[-1].result():
                return True
        return any(each.result() for each in futures.as_completed(asked))

    def read_from_the_next():
        first = len(results) % len(cluster.servers)
        results.append(read(cluster.servers[first:] + cluster.servers[:first]))

    with futures.ThreadPoolExecutor(16) as pool, repeating(read_from_the_next, READ_EVERY):
        yield results
