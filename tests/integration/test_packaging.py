"""Each way of installing gives a product that works outside the checkout."""

import hashlib
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest
import yaml
from support.frontends import BIN, REPO, Run

pytestmark = pytest.mark.xdist_group("packaging")


def run(*command, cwd=None, **env):
    done = subprocess.run(
        command, cwd=cwd, env={**os.environ, "PYTHONPATH": "", **env}, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository of the work tree as it is now, with the packages built in it."""
    folder = tmp_path_factory.mktemp("source") / "k3stoken"
    shutil.copytree(REPO, folder, ignore=shutil.ignore_patterns(".*", "__pycache__", "dist"))
    run("git", "init", "-q", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-qm", "Test", cwd=folder)
    run("make", "-o", "setup", "dist", f"VENV={BIN.parent}", cwd=folder)
    return folder


@pytest.fixture
def venv(tmp_path):
    """With the test's libraries, but not its link to the checkout: a .pth file that another one names is not read."""
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    next(tmp_path.glob("venv/lib/*/site-packages")).joinpath("libraries.pth").write_text(sysconfig.get_path("purelib"))
    tools = tmp_path / "venv/bin"
    (tools / "ansible-playbook").write_text(f"#!{tools}/python\nfrom ansible.cli.playbook import main\nmain()\n")
    (tools / "ansible-playbook").chmod(0o755)
    return tools


@pytest.mark.parametrize("way", ["wheel", "git", "galaxy"])
def test_installed_playbook_and_plugin_work(source, venv, lab, tmp_path, way):
    cluster = lab.cluster(["config"], datastore="sqlite")
    collections = tmp_path / "collections"
    if way == "galaxy":
        tarball = next(source.glob("dist/k3stoken-fleet-*.tar.gz"))
        run(BIN / "ansible-galaxy", "collection", "install", "--force", "--offline", "-p", collections, tarball)
        (venv / "kubectl-k3stoken").symlink_to(collections / "ansible_collections/k3stoken/fleet/kubectl-k3stoken")
    else:
        package = next(source.glob("dist/*.whl")) if way == "wheel" else f"git+file://{source}"
        run(venv / "python", "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", package)

    rotation = Run(
        "k3stoken.fleet.rotate",
        cluster.inventory,
        "-vv",
        variables={"k3stoken_new_token": "next-s3cret"},
        env={"ANSIBLE_COLLECTIONS_PATH": str(collections), "PYTHONPATH": ""},
        ansible_bin=venv,
    )

    assert f"task path: {tmp_path}" in rotation.wait().succeeded().output
    assert cluster["s1"].accepts_server("next-s3cret")
    path = f"{venv}{os.pathsep}{os.defpath}"
    version = yaml.safe_load((source / "galaxy.yml").read_text())["version"]
    assert run(BIN / "kubectl", "k3stoken", "--version", cwd=tmp_path, PATH=path) == f"{version}\n"
    check = run(BIN / "kubectl", "k3stoken", "rotate", "-i", cluster.inventory, "--check", cwd=tmp_path, PATH=path)
    assert "Restart s1" in check
    assert way == "galaxy" or "rotate\n" in run(BIN / "kubectl", "__complete", "k3stoken", "rot", PATH=path)


def test_the_checkouts_script_works_through_a_symlink(source, venv, tmp_path):
    (tmp_path / "link").symlink_to(source / "kubectl-k3stoken")

    assert "9f86d081884c" in run(tmp_path / "link", "inspect", "test", cwd="/", PATH=str(venv))


def test_the_krew_archive_works_as_its_manifest_says(source, lab, tmp_path):
    [platform] = yaml.safe_load((source / "dist/k3stoken.yaml").read_text())["spec"]["platforms"]
    archive = source / "dist" / platform["uri"].rpartition("/")[2]
    assert hashlib.sha256(archive.read_bytes()).hexdigest() == platform["sha256"]
    store, tools = tmp_path / "store", tmp_path / "bare/bin"
    store.mkdir()
    run("tar", "-xzf", archive, "-C", store)
    run(sys.executable, "-m", "venv", "--without-pip", tools.parent)
    (tools / "kubectl-k3stoken").symlink_to(store / platform["bin"])
    cluster = lab.cluster(["config"], datastore="sqlite")
    env = {"PATH": f"{tools}{os.pathsep}{os.defpath}", "KUBECONFIG": str(cluster.kubeconfig)}

    assert cluster["s1"].accepts_node(run(BIN / "kubectl", "k3stoken", "create", cwd="/", **env).strip())
    assert (store / "LICENSE").exists()
    lacking = subprocess.run(
        [tools / "kubectl-k3stoken", "list", "-oyaml"], env=env, capture_output=True, text=True, check=False
    )
    assert lacking.stderr.endswith("-m pip install pyyaml\n")
