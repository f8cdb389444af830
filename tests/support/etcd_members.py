"""etcd's members, as k3s and etcdctl show them."""

import subprocess

from lab.folder_hosts import ETCD


def members_of(server):
    return server.wait_for(server.members, "does not list its members")


def client_url(server):
    return next(
        member["clientURLs"][0] for member in members_of(server) if member.get("name", "").startswith(server.name)
    )


def etcdctl(server, url, *arguments):
    tls = server.path(f"{server.server_dir}/tls/etcd")
    command = [ETCD.with_name("etcdctl"), f"--endpoints={url}", f"--cacert={tls}/server-ca.crt"]
    command += [f"--cert={tls}/client.crt", f"--key={tls}/client.key", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)
