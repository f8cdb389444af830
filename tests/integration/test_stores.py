"""Whole runs with each store, on one cluster that every test leaves whole."""

import os
import re
import subprocess
import time

import pytest
import yaml
from support.cluster_checks import assert_on_token, fingerprint, server_token, state_of, watching_arguments
from support.frontends import BIN, REPO, Run, environment, playbook
from support.stores import VAULT, Sops, vault_password
from support.versions import ansible_bin

pytestmark = pytest.mark.xdist_group("stores")
WHOLE = os.environ.get("K3STOKEN_FULL_MATRIX")


@pytest.fixture(scope="module")
def cluster(shared_lab):
    return shared_lab.cluster(["config"], ["env"], datastore="sqlite")


def script(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return str(path)


def inventory_with_token(cluster, path):
    """As k3s-ansible has it."""
    token = f"K10{cluster.ca_hash}::server:{server_token(cluster['s1'])}"
    groups = {"k3s_cluster": {"children": yaml.safe_load(cluster.inventory.read_text()), "vars": {"token": token}}}
    path.write_text(yaml.safe_dump(groups))
    return {"k3stoken_vault_file": str(path), "k3stoken_vault_variable": "token"}


@pytest.mark.parametrize("release", ["oldest", "newest"])
def test_an_inventory_and_a_sops_file_at_once(cluster, tmp_path, release):
    old, hosts, sops = server_token(cluster["s1"]), tmp_path / "hosts.yml", Sops()
    variables = inventory_with_token(cluster, hosts)
    variables["k3stoken_sops_file"] = str(sops.write(tmp_path / "s.yaml", f"token: {old}\n"))
    arguments = ["-vvvv", "--diff", *vault_password(tmp_path)]

    with watching_arguments() as seen:
        run = playbook("rotate", hosts, *arguments, env=sops.env, ansible_bin=ansible_bin(release), **variables)

    output, new = run.succeeded().output, server_token(cluster["s1"])
    assert_on_token(cluster, new, old)
    groups = yaml.load(hosts.read_text(), yaml.BaseLoader)
    assert (list(groups), list(groups["k3s_cluster"]["vars"])) == (["k3s_cluster"], ["token"])
    assert VAULT.decrypt(groups["k3s_cluster"]["vars"]["token"]).decode() == f"K10{cluster.ca_hash}::server:{new}"
    assert sops.read(tmp_path / "s.yaml") == {"token": new}
    assert not [text for text in (output, *seen) if new in text]
    assert "DEPRECATION" not in output


@pytest.mark.parametrize("mistake", ["overridden", "sops"])
def test_a_vault_file_that_would_not_count_is_refused(cluster, tmp_path, mistake):
    hosts, before = tmp_path / "hosts.yml", state_of(cluster)
    variables = inventory_with_token(cluster, hosts)
    (tmp_path / "group_vars").mkdir()
    (tmp_path / "group_vars/agent.yml").write_text("token: stale")
    if mistake == "sops":
        variables["k3stoken_vault_file"] = str(Sops().write(tmp_path / "s.yaml", "token: old\n"))

    run = playbook("rotate", hosts, *vault_password(tmp_path), **variables)

    run.failed("k3stoken_sops_file" if mistake == "sops" else f"takes token from {tmp_path}/group_vars/agent.yml")
    assert state_of(cluster) == before


@pytest.fixture
def bao(shared_lab, tmp_path):
    address = f"127.0.0.1:{shared_lab.hosts.port()}"
    env = {"BAO_ADDR": f"http://{address}", "BAO_TOKEN": os.urandom(8).hex()}
    own = environment(HOME=str(tmp_path), BAO_DEV_ROOT_TOKEN_ID=env["BAO_TOKEN"], **env)

    def call(*arguments):
        return subprocess.run([BIN / "bao", *arguments], env=own, capture_output=True, text=True, timeout=60).stdout

    command = [BIN / "bao", "server", "-dev", "-dev-no-store-token", f"-dev-listen-address={address}"]
    with subprocess.Popen(command, env=own, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: call("kv", "put", "secret/ready", "a=b"), server)
            yield env, call
        finally:
            server.kill()


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_the_openbao_example(cluster, tmp_path, bao):
    (env, call), old = bao, server_token(cluster["s1"])
    text, command = re.findall(r"(?s)```sh\n(.*?)```", (REPO / "docs/stores.md").read_text())[-2:]
    program = script(tmp_path / "store-in-bao", text)
    arguments = ["-e", command.split("'")[1].replace("./store-in-bao", program)]
    pids = [host.pid() for host in cluster.hosts]

    denied = playbook("rotate", cluster.inventory, *arguments, env={**env, "BAO_TOKEN": "wrong"})
    denied.failed("stage pending", "permission denied")
    assert (cluster.datastore_keys(), [host.pid() for host in cluster.hosts]) == ([fingerprint(old)], pids)

    run = playbook("rotate", cluster.inventory, "-vvvv", *arguments, env=env).succeeded()
    new = server_token(cluster["s1"])
    assert_on_token(cluster, new, old)
    assert call("kv", "get", "-field=token", "secret/k3s/server") == new
    assert new not in run.output + denied.output

    again = playbook("sync", cluster.inventory, *arguments, env=env).succeeded()
    assert not any(again.changed.values())
    assert (
        yaml.safe_load(call("kv", "metadata", "get", "-format=json", "secret/k3s/server"))["data"]["current_version"]
        == 1
    )
    assert yaml.safe_load(call("kv", "list", "-format=json", "secret/k3s")) == ["server"]


class ThreeStores:
    """`sops` and the command can be held at a stage, so that a kill falls between two stores' writes."""

    def __init__(self, cluster, folder):
        self.folder, self.sops, old = folder, Sops(), server_token(cluster["s1"])
        (folder / "bin").mkdir()
        (folder / "current").write_text(old)
        hold = f'hold() {{ [ "$1" != "$HOLD" ] || {{ touch {folder}/held; sleep 600; }}; }}'
        script(
            folder / "bin/sops",
            f"""#!/bin/sh\n{hold}
if [ "$1" = unset ]; then hold sops-current; fi
if [ "$1" = set ] && grep -q token_pending {folder}/hosts.yml; then hold sops-pending; fi
exec {BIN}/sops "$@"\n""",
        )
        command = script(
            folder / "bin/store",
            f"""#!/bin/sh\n{hold}
cd {folder}; cat > new; hold "command-$K3STOKEN_STAGE"; mv new "$K3STOKEN_STAGE"
[ "$K3STOKEN_STAGE" = pending ] || rm -f pending\n""",
        )
        self._variables = {
            **inventory_with_token(cluster, folder / "hosts.yml"),
            "k3stoken_sops_file": str(self.sops.write(folder / "s.yaml", f"token: {old}\n")),
            "k3stoken_store_command": [command],
        }

    def start(self, hold=""):
        env = {**self.sops.env, "HOLD": hold, "PATH": f"{self.folder}/bin{os.pathsep}{os.environ['PATH']}"}
        hosts, arguments = self.folder / "hosts.yml", vault_password(self.folder)
        return Run("k3stoken.fleet.rotate", hosts, *arguments, variables=self._variables, env=env)

    def passwords(self):
        """Of each store, the current one first."""
        values = yaml.load((self.folder / "hosts.yml").read_text(), yaml.BaseLoader)["k3s_cluster"]["vars"].values()
        tokens = [VAULT.decrypt(value).decode() if value.startswith("$") else value for value in values]
        return [
            [token.rpartition(":")[2] for token in tokens],
            list(self.sops.read(self.folder / "s.yaml").values()),
            [path.read_text() for name in ("current", "pending") if (path := self.folder / name).exists()],
        ]


HOLDS = ["sops-pending", "command-pending", "sops-current", "command-current"]
TASKS = ["cluster lock", "Keep the new token", "napshot", "Restart", "Make it the", "Update agents", "mark the"]


@pytest.mark.parametrize("moment", HOLDS + TASKS if WHOLE else ["sops-current"])
def test_one_rerun_finishes_with_every_store(cluster, tmp_path, moment):
    old, stores = server_token(cluster["s1"]), ThreeStores(cluster, tmp_path)
    first = stores.start(hold=moment)
    try:
        task = re.compile(rf"(?m)^TASK \[.*{moment}")
        wait_until(lambda: (tmp_path / "held").exists() or task.search(first.so_far()), first.process)
    finally:
        first.kill()

    at_the_kill = stores.passwords()
    assert all(set(cluster.datastore_keys()) <= set(map(fingerprint, held)) for held in at_the_kill)

    stores.start().wait().succeeded()

    new = server_token(cluster["s1"])
    assert_on_token(cluster, new, old)
    assert stores.passwords() == [[new]] * 3
    assert {password for held in at_the_kill for password in held} <= {old, new}
