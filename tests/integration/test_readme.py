"""The README's commands, run as they stand. Packaging has its own tests."""

import re
import subprocess

from support.cluster_checks import assert_on_token, server_token
from support.frontends import BIN, QUICK, REPO, environment


def test_commands(lab, tmp_path):
    cluster = lab.cluster(["config"], datastore="sqlite")
    lab.inventory(cluster.hosts, s1=QUICK).rename(tmp_path / "inventory.yml")
    (tmp_path / "kubectl-k3stoken").symlink_to(REPO / "kubectl-k3stoken")
    env = environment(KUBECONFIG=str(cluster.kubeconfig))
    env["PATH"] = f"{tmp_path}:{BIN}:{env['PATH']}"
    commands = re.findall(r"(?m)^(?:ansible-playbook|kubectl) .*", (REPO / "README.md").read_text())
    assert len(commands) > 5

    for command in commands:
        done = subprocess.run(
            command,
            shell=True,
            cwd=tmp_path,
            env=env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, (command, done.stdout, done.stderr)

    assert_on_token(cluster, server_token(cluster["s1"]), cluster.token)
    assert len(cluster.bootstrap_tokens()) == 1
    assert "Who holds which token" in (tmp_path / "audit.html").read_text()
