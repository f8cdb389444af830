import base64
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._stores.command_store import CommandStore
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._stores.store_interface import Secret

TOKENS = {"server": Secret("f1", "s3cret/pass"), "agent": None}
HANGS = 'sleep 600 & echo $! > "$0.new"; mv "$0.new" "$0"; wait'


def soon(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def has_ended(pid):
    try:
        return ") Z" in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return True


def test_what_the_command_is_given(tmp_path):
    script = 'echo "$K3STOKEN_STAGE $K3STOKEN_ROLE $K3STOKEN_FINGERPRINT [$(cat)]" >> "$0"; ! env | grep s3cret'
    argv = ["sh", "-c", script, str(tmp_path / "log")]

    CommandStore(argv, 60).check(TOKENS)
    CommandStore(argv, 60).keep_pending({"agent": Secret("f2", "other")})
    CommandStore(argv, 60).make_current(TOKENS)
    CommandStore(argv, 60, removes_agent_token=True).make_current(TOKENS)

    assert (tmp_path / "log").read_text().splitlines() == [
        "pending agent f2 [other]",
        *["current server f1 [s3cret/pass]"] * 2,
        "removed agent  []",
    ]


def test_a_failure_names_the_cause_and_not_the_token(capfd):
    script = 't=$(cat); echo "$t"; { echo "sealed: $t"; printf %s "$t" | base64; echo "s3cret%2Fpass"; } >&2; exit 3'

    with pytest.raises(K3sTokenError, match="stage current of the server token, ended with status 3: sealed") as caught:
        CommandStore(["sh", "-c", script], 60).make_current(TOKENS)

    shown = str(caught.value) + "".join(capfd.readouterr())
    assert not [form for form in ("s3cret", base64.b64encode(b"s3cret").decode()) if form in shown]


@pytest.mark.parametrize("argv", [[], ["sh -c true"], ["/etc/passwd"]])
def test_what_is_no_program_is_refused_at_the_check(argv):
    with pytest.raises(K3sTokenError, match="not a program"):
        CommandStore(argv, 60).check(TOKENS)


def test_the_time_limit_ends_the_command_and_its_children(tmp_path):
    with pytest.raises(K3sTokenError, match=r"did not end within 2 s.*k3stoken_store_timeout"):
        CommandStore(["sh", "-c", HANGS, str(tmp_path / "pid")], 2).make_current(TOKENS)

    assert soon(lambda: has_ended(int((tmp_path / "pid").read_text())))


def test_the_command_does_not_outlive_a_killed_controller(tmp_path):
    code = f"""
from {CommandStore.__module__} import CommandStore, Secret
CommandStore({["sh", "-c", HANGS, str(tmp_path / "pid")]}, 600).make_current({{"server": Secret("f", "p")}})"""
    with subprocess.Popen([sys.executable, "-c", code]) as controller:
        started = soon((tmp_path / "pid").exists)
        os.kill(controller.pid, signal.SIGKILL)

    assert started
    assert soon(lambda: has_ended(int((tmp_path / "pid").read_text())))
