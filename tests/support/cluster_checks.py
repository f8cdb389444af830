"""Judge a cluster by what k3s itself shows."""

import contextlib
import hashlib
import json
import os

from .background_loop import repeating


def fingerprint(password):
    return hashlib.sha256(password.encode()).hexdigest()[:12]


def state_of(cluster):
    """Equal before and after a run that changed and restarted nothing."""
    return {host.name: (host.pid(), host.files()) for host in cluster.hosts}


def server_token(server):
    return server.read(f"{server.server_dir}/token").strip().split("::server:", 1)[1]


def keyring_of(server):
    return json.loads(server.read(f"{server.server_dir}/k3stoken/keyring.json"))


def assert_on_token(cluster, new, old):
    for server in cluster.servers:
        if len(cluster.servers) == 2:  # The other's restart may have cost it the quorum, and so a restart of its own.
            server.wait_ready()
        assert server.accepts_server(new), server.name
        assert not server.accepts_server(old), server.name
    for agent in cluster.agents:
        assert cluster.servers[0].accepts_node(agent.configured_token()), agent.name


def assert_lasts(cluster, new, old):
    assert_on_token(cluster, new, old)
    cluster.restart_all()
    assert_on_token(cluster, new, old)


def readable_by_others(hosts, *secrets):
    return [
        (host.name, path)
        for host in hosts
        for path, (content, mode) in host.files().items()
        if mode & 0o044 and any(secret.encode() in content for secret in secrets)
    ]


@contextlib.contextmanager
def watching_arguments():
    """Collect the command line of every process on this machine, for as long as the block runs."""
    seen = set()

    def watch():
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError), open(f"/proc/{pid}/cmdline", "rb", buffering=0) as file:
                seen.add(file.read().decode(errors="replace"))

    with repeating(watch, 0.05):
        yield seen


def as_never_run_on(cluster):
    """Whatever earlier tests did with it."""
    for server in cluster.servers:
        server.path(f"{server.server_dir}/k3stoken/keyring.json").unlink(missing_ok=True)
    cluster.token = server_token(cluster["s1"])
    return cluster
