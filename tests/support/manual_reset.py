"""Snapshots and resets, made by hand with k3s alone."""

import json
import shutil
import subprocess

from lab.folder_hosts import FolderHost
from lab.standin import client

RESET_DONE = "Managed etcd cluster membership has been reset, restart without --cluster-reset flag now"


def take_snapshot(server, name="by-hand", compress=False):
    """Through k3s's own route. Returns the path on that server."""
    password = server.read(f"{server.server_dir}/token").strip().split("::server:", 1)[1]
    asked = {"operation": "save", "name": [name], "compress": compress}
    status, reply = server.request("POST", "/db/snapshot", client.basic("server", password), asked, timeout=120)
    folder = f"{server.server_dir}/db/snapshots"
    if status in (401, 404):  # An old k3s has no such route.
        server.run(
            [binary_of(server), "etcd-snapshot", f"--name={name}", f"--etcd-snapshot-compress={compress}".lower()]
        )
        return f"{folder}/{max(server.path(folder).glob(f'{name}-*')).name}"
    assert status == 200, reply
    return f"{folder}/{json.loads(reply)['created'][0]}"


def binary_of(host):
    return host.argument(host.command()[0][0])


def reset(server, snapshot=None, *flags, as_service=True, locking=None):
    """In the foreground, on a stopped server, maybe with a lock on a folder. Returns the exit status and the log."""
    (_, *own), environment = server.command()
    own, environment = (own, environment) if as_service else (["server"], {})
    command = ["env", *(f"{name}={value}" for name, value in environment.items()), binary_of(server), *own]
    command += ["--cluster-reset"]
    command += [f"--cluster-reset-restore-path={snapshot}"] if snapshot else []
    if locking:
        command = ["sh", "-c", 'exec 9<"$0" && flock 9 && exec "$@"', server.argument(locking), *command]
    try:
        return 0, server.run([*command, *flags]).stderr
    except subprocess.CalledProcessError as failed:
        return failed.returncode, failed.stderr


def drop_data(peer):
    """What a stopped server must lose to join the restored one."""
    shutil.rmtree(peer.path(f"{peer.server_dir}/db/etcd"))
    peer.path(f"{peer.server_dir}/cred/passwd").unlink()


def restore_by_hand(cluster, snapshot, token):
    """As k3s's guide has it. The first server then runs on `token`. The others are stopped, and have no server/db."""
    first, *peers = cluster.servers
    for server in cluster.servers:
        server.stop()
    first.set_token(token)
    status, log = reset(first, snapshot, f"--token={token}")
    assert (status, RESET_DONE in log) == (0, True), log
    first.start()
    for peer in peers:
        shutil.rmtree(peer.path(f"{peer.server_dir}/db"))


def flags_for_another_address(host):
    """Flags that give a server's member another address than its default. Folder hosts differ only by ports."""
    if isinstance(host, FolderHost):
        return [f"--etcd-arg={each}" for each in host.etcd_arguments() if "-peer-" in each]
    network, _, number = host.address.rpartition(".")
    address = f"{network}.{int(number) + 100}"
    host.add_address(address)
    return [f"--node-ip={address}"]
