"""What the private module does for itself, since it runs without AnsibleModule."""

import os
import signal

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils import _step_requests
from ansible_collections.k3stoken.fleet.plugins.module_utils._run_commands import run_command


@pytest.mark.parametrize("kind", [None, OSError, KeyError])
def test_passwords_are_masked_in_results_and_errors(kind, monkeypatch):
    def run_steps(params, check):
        text = f"saw {params['passwords']['f1']}"
        if kind:
            raise kind(text)
        return {"notes": [text]}

    monkeypatch.setattr(_step_requests, "run_steps", run_steps)

    result = _step_requests.answer({"passwords": {"f0": "s3", "f1": "s3cret"}}, check=False)

    assert "saw ********" in str(result)
    assert "cret" not in str(result)
    assert result.get("failed", False) == bool(kind)


def test_a_command_gives_its_status_and_all_of_its_output():
    assert run_command(["sh", "-c", "yes | head -c 200000; echo no >&2; exit 3"], 60) == (3, "y\n" * 100_000, "no\n")
    assert run_command(["/nowhere"], 60)[0] == 127


def test_a_command_is_ended_at_its_time_limit():
    assert run_command(["sleep", "60"], 0.1)[0] == 124


def test_a_daemon_that_holds_the_output_open_is_not_waited_for():
    status, pid, _ = run_command(["sh", "-c", "sleep 20 & echo $!"], 60)

    assert status == 0
    assert os.readlink(f"/proc/{int(pid)}/fd/1").startswith("pipe:")
    os.kill(int(pid), signal.SIGKILL)
