"""Each way of installing gives a product that works outside the checkout."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tomllib

import pytest
import yaml
from support.cluster_checks import assert_on_token, server_token
from support.frontends import BIN, QUICK, REPO, Run
from support.marks import LONG, long

pytestmark = pytest.mark.xdist_group("packaging")

ABSENT = "raise ModuleNotFoundError(f'No module named {__name__}', name=__name__)\n"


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


def nodes_inventory(cluster, folder):
    path = folder / "nodes.yml"
    path.write_text(yaml.safe_dump({"plugin": "k3stoken.fleet.nodes", "kubeconfig": str(cluster.kubeconfig)}))
    return path


@pytest.mark.parametrize("way", ["wheel", long("git"), long("galaxy")])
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
        nodes_inventory(cluster, tmp_path),
        "-vv",
        variables={"k3stoken_new_token": "next-s3cret", **cluster["s1"].variables()},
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


@pytest.fixture
def krew_plugin(source, tmp_path):
    """Unpacked as its manifest says."""
    [platform] = yaml.safe_load((source / "dist/k3stoken.yaml").read_text())["spec"]["platforms"]
    archive = source / "dist" / platform["uri"].rpartition("/")[2]
    assert hashlib.sha256(archive.read_bytes()).hexdigest() == platform["sha256"]
    (tmp_path / "store").mkdir()
    run("tar", "-xzf", archive, "-C", tmp_path / "store")
    return tmp_path / "store" / platform["bin"]


def test_the_krew_archive_works_with_no_library(krew_plugin, lab, tmp_path):
    tools = tmp_path / "bare/bin"
    run(sys.executable, "-m", "venv", "--without-pip", tools.parent)
    (tools / "kubectl-k3stoken").symlink_to(krew_plugin)
    cluster = lab.cluster(["config"], datastore="sqlite")
    env = {"PATH": f"{tools}{os.pathsep}{os.defpath}", "KUBECONFIG": str(cluster.kubeconfig)}

    assert cluster["s1"].accepts_node(run(BIN / "kubectl", "k3stoken", "create", cwd="/", **env).strip())
    assert krew_plugin.with_name("LICENSE").exists()
    assert yaml.safe_load(run(tools / "kubectl-k3stoken", "list", "-oyaml", **env))
    lacking = subprocess.run(
        [tools / "kubectl-k3stoken", "create", "--print-join-command"],
        env=env,
        capture_output=True,
        text=True,
        check=False,
    )
    assert lacking.stderr.endswith("-m pip install jinja2\n")


@LONG
def test_the_krew_archive_rotates_with_nothing_but_ansible_core(krew_plugin, venv, lab, tmp_path):
    cluster = lab.cluster(["config"], datastore="sqlite")
    (venv / "kubectl-k3stoken").symlink_to(krew_plugin)
    for library in ("rich", "kubernetes", "urllib3", "socks"):
        next(venv.parent.glob("lib/*/site-packages")).joinpath(f"{library}.py").write_text(ABSENT)
    variables = json.dumps({**QUICK, **cluster["s1"].variables()})
    env = {"PATH": f"{venv}{os.pathsep}{os.defpath}", "KUBECONFIG": str(cluster.kubeconfig)}
    rotate = [BIN / "kubectl", "k3stoken", "rotate", "-e", variables]

    output = run(*rotate, "--discover", cwd="/", **env)

    assert_on_token(cluster, server_token(cluster["s1"]), cluster.token)
    assert "\x1b" not in output
    assert "Restart s1" in run(*rotate, "-i", nodes_inventory(cluster, tmp_path), "--check", cwd="/", **env)


def test_the_tarball_shows_an_execution_environment_what_the_wheel_needs(source):
    with tarfile.open(next(source.glob("dist/k3stoken-fleet-*.tar.gz"))) as tarball:
        named = yaml.safe_load(tarball.extractfile("meta/execution-environment.yml"))["dependencies"]
        lines = {kind: tarball.extractfile(path).read().decode().splitlines() for kind, path in named.items()}
    wheels = tomllib.loads((source / "pyproject.toml").read_text())["project"]["dependencies"]
    spared = ("ansible-core", "cryptography", "jinja2", "pyyaml", "rich")  # rich draws only on a terminal.

    assert [line for line in lines["python"] if line[0] != "#"] == [w for w in wheels if not w.startswith(spared)]
    assert "openssh-clients [platform:rpm]" in lines["system"]
