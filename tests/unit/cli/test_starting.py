"""What the plugin loads as it starts, and what it removes as it ends."""

import subprocess
import sys

import pytest
from support.frontends import REPO
from support.node_trees import plant


def after(code, *arguments):
    """The plugin in a process of its own, after this code."""
    script = f"{code}\nimport runpy\nrunpy.run_path({str(REPO / 'kubectl-k3stoken')!r})"
    return subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=False)


def test_list_loads_no_library_that_it_does_not_use(tmp_path):
    path = plant(tmp_path, {"config": "kind: Config\n"}) / "config"

    done = after(
        "import atexit, sys; atexit.register(lambda: print(*sys.modules, flush=True))", "list", "--kubeconfig", path
    )

    loaded = set(done.stdout.split())
    assert "http.client" in loaded
    assert not loaded & {"ansible", "cryptography", "jinja2", "kubernetes", "rich"}


@pytest.mark.parametrize(("command", "status"), [("generate", 0), ("inspect", 2)])
def test_temporary_files_go_at_the_end(tmp_path, command, status):
    done = after(f"import tempfile; kept = tempfile.TemporaryDirectory(dir={str(tmp_path)!r})", command)

    assert (done.returncode, list(tmp_path.iterdir())) == (status, [])
