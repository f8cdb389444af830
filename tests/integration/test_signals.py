"""The plugin passes a signal on, and leaves nothing behind."""

import contextlib
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from lab.host import wait_for
from support.cluster_checks import assert_on_token
from support.frontends import REPO, environment, plugin

NEW = "signalled-s3cret"
pytestmark = pytest.mark.xdist_group("signals")


@pytest.fixture(scope="module")
def cluster(shared_lab):
    return shared_lab.cluster(["config"], datastore="sqlite")


def processes_using(folder):
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if b"ansible-playbook" in (line := (process / "cmdline").read_bytes()) and bytes(folder) in line:
                found.append(process.name)
    return found


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_process_and_no_token_is_left(cluster, tmp_path, number):
    server, scratch, new = cluster["s1"], tmp_path / "tmp", f"{NEW}-{number}"
    scratch.mkdir()
    (tmp_path / "new").write_text(new)
    arguments = ["rotate", "-i", cluster.inventory, "--new-token-file", tmp_path / "new", "-e", "k3stoken_settle=4"]
    pid, command = server.pid(), [sys.executable, REPO / "kubectl-k3stoken", *arguments]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment(TMPDIR=str(scratch))
    ) as running:
        wait_for(lambda: server.pid() not in (0, pid), "the server was not restarted")
        assert processes_using(scratch)

        running.send_signal(number)

    assert running.returncode == (-number if number == signal.SIGKILL else 128 + number)
    if number == signal.SIGTERM:
        assert not list(scratch.iterdir())
    wait_for(lambda: not processes_using(scratch), "the playbook goes on", 30)
    assert not [path for path in scratch.glob("*/*") if path.is_file() and new in path.read_text()]
    assert server.path(f"{server.server_dir}/k3stoken/lock.json").exists()  # So it did not run to its end.
    assert plugin(*arguments).returncode == 0
    assert_on_token(cluster, new, cluster.token)
