"""What the plugin leaves out in order to start and end quickly, and that nothing is lost by it."""

import subprocess
import sys

import pytest
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli.deferring import deferred
from support.frontends import REPO
from support.trees import plant


def after(code, *arguments):
    """The plugin in a process of its own, after this code."""
    script = f"{code}\nimport runpy\nrunpy.run_path({str(REPO / 'kubectl-k3stoken')!r})"
    return subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=False)


def test_a_deferred_module_loads_at_its_first_use(tmp_path, monkeypatch):
    files = {"slow/__init__.py": "", "slow/used.py": "VALUE = 7", "slow/unused.py": "raise SystemExit"}
    monkeypatch.syspath_prepend(plant(tmp_path, files))

    with deferred("slow.used", "slow.unused", "sys"):
        import slow.unused
        from slow import used

    assert not {"slow.used", "slow.unused"} & set(sys.modules)
    assert used.VALUE == 7
    assert slow.used is sys.modules["slow.used"] is not used
    assert sys.modules["sys"] is sys


def test_list_loads_no_library_and_nothing_that_it_does_not_use(tmp_path):
    path = plant(tmp_path, {"config": "kind: Config\n"}) / "config"

    done = after(
        "import atexit, sys; atexit.register(lambda: print(*sys.modules, flush=True))", "list", "--kubeconfig", path
    )

    loaded = set(done.stdout.split())
    assert "http.client" in loaded
    assert not loaded & {"yaml", "kubernetes", "subprocess", "hashlib", "calendar", "email.header"}


@pytest.mark.parametrize(("command", "status"), [("generate", 0), ("inspect", 2)])
def test_temporary_files_go_at_the_end(tmp_path, command, status):
    done = after(f"import tempfile; kept = tempfile.TemporaryDirectory(dir={str(tmp_path)!r})", command)

    assert (done.returncode, list(tmp_path.iterdir())) == (status, [])
