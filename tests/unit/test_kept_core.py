"""The module `_steps` keeps the compiled core between calls. A tiny core stands in, which counts its runs."""

import base64
import hashlib
import importlib.util
import json
import marshal
import os
import signal
import subprocess
import sys
import types
import zlib
from pathlib import Path

import pytest
from ansible_collections.k3stoken.fleet.plugins.plugin_utils import _code_kept_on_nodes
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._core_action import CoreAction
from lab.host import wait_for
from support.frontends import REPO
from support.kept_cores import holders

CORE = """
import sys
def answer(request, check):
    print("a step ran", file=sys.stderr)
    return {"msg": "done"}
"""
SOURCES = base64.b64encode(zlib.compress(json.dumps({"_k3stoken": "", "_k3stoken._step_requests": CORE}).encode()))
NOBODY = {"user": 65534, "group": 65534, "extra_groups": [], "cwd": "/"}
NOT_RUN = ({"needs_sources": True}, "")
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")


def call(kept=None, *, python=sys.executable, before="", options=(), **arguments):
    """The result, and what the module wrote to standard error."""
    given = {"kept": kept} if kept else {"sources": SOURCES.decode()}
    arguments = {"digest": "d1", "keep_for": 0, "request": {"passwords": "s3cret"}, **given, **arguments}
    module = (REPO / "plugins/modules/_steps.py").read_text()
    module = module.replace("<<INCLUDE_ANSIBLE_MODULE_JSON_ARGS>>", json.dumps(arguments))
    module = module.replace("\n    main()\n", f"\n    {before}\n    main()\n")
    done = subprocess.run([python, "-S"], input=module, capture_output=True, text=True, check=True, **dict(options))
    return json.loads(done.stdout), done.stderr


def wait_until_ended(pid):
    wait_for(lambda: pid not in holders(), "the holder still runs", 10)


@pytest.fixture
def kept():
    kept = call(keep_for=60)[0]["kept"]
    yield kept
    if kept["pid"] in holders():
        os.kill(kept["pid"], signal.SIGKILL)


def test_a_later_call_needs_no_sources_and_compiles_nothing_and_the_last_leaves_nothing(kept):
    assert call(kept, before="compile = None") == ({"msg": "done"}, "a step ran\n")
    wait_until_ended(kept["pid"])


def test_it_goes_by_itself_and_then_the_sources_are_asked_for():
    kept = call(keep_for=1)[0]["kept"]

    wait_until_ended(kept["pid"])

    assert call(kept) == NOT_RUN


def test_it_holds_no_secret(kept):
    held = [Path(f"/proc/{kept['pid']}/{name}").read_bytes() for name in ("fd/0", "cmdline", "environ")]

    assert b"a step ran" in held[0]
    assert b"s3cret" not in b"".join(held)
    assert not held[2]


def test_other_code_does_not_use_it(kept):
    assert call(kept, digest="d2") == NOT_RUN


def test_another_python_does_not_use_it(kept):
    assert call(kept, before="importlib.util.MAGIC_NUMBER = b'else'") == NOT_RUN
    wait_until_ended(kept["pid"])


def test_it_is_not_used_once_it_has_changed(kept):
    assert call({**kept, "sha256": "0" * 64}) == NOT_RUN


def test_a_process_that_got_its_id_is_left_alone(kept):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as other:
        assert call({**kept, "pid": other.pid}, options={"timeout": 20}) == NOT_RUN
        assert other.poll() is None


@as_root
@pytest.mark.parametrize("command", ["cat {}", "echo x >> {}"])
def test_another_user_can_neither_read_nor_write_it(kept, command):
    command = command.format(f"/proc/{kept['pid']}/fd/0")

    done = subprocess.run(["sh", "-c", command], capture_output=True, check=False, env={"LC_ALL": "C"}, **NOBODY)

    assert b"Permission denied" in done.stderr


@as_root
def test_one_that_another_user_owns_is_not_used():
    content = importlib.util.MAGIC_NUMBER + marshal.dumps(({"_k3stoken": "", "_k3stoken._step_requests": CORE}, {}))
    with open(os.memfd_create("k3stoken-d1"), "wb", buffering=0) as file:
        file.write(content)
        os.fchown(file.fileno(), NOBODY["user"], NOBODY["group"])
        with subprocess.Popen(["sleep", "60"], stdin=file, **NOBODY) as theirs:
            try:
                assert call({"pid": theirs.pid, "sha256": hashlib.sha256(content).hexdigest()}) == NOT_RUN
            finally:
                theirs.kill()


@pytest.mark.parametrize(
    "obstacle",
    [
        "del os.memfd_create",
        "os.environ['PATH'] = '/nowhere'",
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))",
    ],
    ids=["no memfd", "no sleep", "no room"],
)
def test_where_nothing_can_be_kept_the_step_still_runs_once(obstacle):
    assert call(keep_for=60, before=obstacle) == ({"msg": "done", "kept": None}, "a step ran\n")


def test_a_file_in_the_working_folder_hides_no_module(tmp_path):
    (tmp_path / "json.py").write_text("raise SystemExit(1)")

    assert call(options={"cwd": tmp_path})[0] == {"msg": "done"}


@pytest.fixture
def run_core(tmp_path, monkeypatch):
    """Returns the arguments of each call of the module."""
    monkeypatch.setattr(_code_kept_on_nodes.constants, "DEFAULT_LOCAL_TMP", str(tmp_path))

    def run_core(host, reply):
        calls, task = [], types.SimpleNamespace(delegate_to=None)
        action = types.SimpleNamespace(_task=task, run_steps_module=lambda args, _: calls.append(args) or dict(reply))
        CoreAction.run_core(action, {}, {"inventory_hostname": host}, keep=True)
        return calls

    return run_core


@pytest.mark.parametrize(
    ("reply", "brought_sources"), [({"needs_sources": True}, [False, True]), ({"failed": True}, [False])]
)
def test_the_controller_asks_again_only_if_no_step_has_run(run_core, reply, brought_sources):
    run_core("s1", {"kept": {"pid": 1}})

    assert ["sources" in args for args in run_core("s1", reply)] == brought_sources


def test_only_so_many_hosts_keep_it(run_core):
    hosts = [f"rack/{number:02}" for number in range(_code_kept_on_nodes.MOST_HOSTS)]
    for host in hosts:
        run_core(host, {"kept": {"pid": 1}})

    assert _code_kept_on_nodes.recorded_hosts() == hosts
    assert not run_core("one-more", {})[0]["keep_for"]
    assert run_core(hosts[0], {})[0]["keep_for"]
