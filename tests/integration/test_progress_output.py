"""What a person sees of a run: on a terminal, in a pipe, and under plain Ansible. These share one cluster."""

import pytest
from lab.host import wait_for
from support.cluster_checks import fingerprint, server_token
from support.frontends import Run
from support.terminal import Terminal

pytestmark = pytest.mark.xdist_group("watching")
MISMATCH = "critical configuration value mismatch between servers"


@pytest.fixture(scope="module")
def cluster(shared_lab):
    return shared_lab.cluster(["config"], ["config"], datastore="sqlite")


def rotating(cluster, *arguments, settle=0.5, **options):
    return Terminal("rotate", "-i", cluster.inventory, "-e", f"k3stoken_settle={settle}", *arguments, **options)


def test_a_terminal_shows_a_run_that_is_cut_short_then_fails_then_ends_well(cluster):
    with rotating(cluster, settle=3, columns=120) as cut:
        cut.until("s1 restarting", "Waiting for s1 to restart, accept the token and stay healthy, since")
        cut.type("\x03")
        assert cut.wait() == 130
    assert "! s1 cut short" in cut.text
    assert cut.lines[-1] == "error: The run was cut short. Run the same command again: it goes on from there."

    cluster["a1"].fault("start-dies", line=MISMATCH)
    with rotating(cluster) as failed:
        assert failed.wait() == 1
    assert "✗ Agents 0/1" in failed.text
    assert failed.text.count("a1: Update agents, 1 at a time: k3s-agent did not come up") == 1
    assert "Next: fix that, then run `kubectl k3stoken rotate` again" in " ".join(failed.lines[-2:])

    cluster["a1"].clear_faults()
    with rotating(cluster) as done:
        assert done.wait() == 0
    assert "✓ Verify ✓ s1 verified" in done.text
    assert f"The server token is {fingerprint(server_token(cluster['s1']))}" in done.text
    for terminal in (cut, failed, done):
        assert not terminal.screen.cursor.hidden
        assert server_token(cluster["s1"]).encode() not in terminal.raw
        assert not [word for word in (b"Traceback", b"Warning", b'"event"') if word in terminal.raw]


@pytest.mark.parametrize("reason", ["NO_COLOR", "no rich"])
def test_a_terminal_gets_plain_lines(cluster, tmp_path, reason):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['rich'] = None")
    env = {"NO_COLOR": "1"} if reason == "NO_COLOR" else {"PYTHONPATH": str(tmp_path)}

    with rotating(cluster, "--check", env=env) as terminal:
        assert terminal.wait() == 0

    assert "s1 Survey: k3s server, active" in terminal.text
    assert b"\x1b" not in terminal.raw


def test_plain_ansible_reports_a_long_wait_while_it_lasts(cluster):
    variables = {"k3stoken_settle": 600, "k3stoken_timeout": 600}
    run = Run("k3stoken.fleet.rotate", cluster.inventory, variables=variables, env={"PYTHONUNBUFFERED": None})
    try:
        told = "Waiting for s1 to restart, accept the token and stay healthy (1"
        wait_for(lambda: told in run.so_far(), run.so_far, 200)
    finally:
        run.kill()

    assert "TASK [k3stoken.fleet._run_job : Restart s1]" in run.output
