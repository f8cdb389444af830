"""`make demo`: rotate a practice cluster with the real playbook."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from lab.cluster import Lab
from support.cluster_checks import assert_on_token, server_token
from support.frontends import REPO, environment, plugin


def show(cluster, title):
    print(f"\n{title}")
    for host in cluster.hosts:
        token = json.loads(plugin("inspect", "-", "-o", "json", stdin=host.configured_token()).stdout)
        print(f"  {host.name}  {token['fingerprint']}")


def main():
    sys.stdout.reconfigure(line_buffering=True)
    print("Starting 3 servers and 2 agents in a temporary folder. They run a stand-in for k3s, over real etcd.")
    with tempfile.TemporaryDirectory(prefix="k3stoken-demo-") as folder, Lab(Path(folder)) as lab:
        cluster = lab.cluster(servers=["flag", "config", "none"], agents=["env", "token-file"])
        show(cluster, "Token fingerprints before:")
        print("\n$ kubectl k3stoken rotate -i inventory.yml")
        command = [sys.executable, REPO / "kubectl-k3stoken", "rotate", "-i", cluster.inventory]
        status = subprocess.run(command, env=environment(), check=False).returncode
        if status == 0:
            show(cluster, "Token fingerprints after:")
            assert_on_token(cluster, server_token(cluster.servers[0]), cluster.token)
            print("\nEvery server accepts the new token and refuses the old one. Cleaning up.")
    return status


if __name__ == "__main__":
    sys.exit(main())
