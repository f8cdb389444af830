"""Each result is judged by what a fresh Ansible resolves."""

import json
import re
import subprocess

import pytest
from support.cluster_checks import fingerprint
from support.frontends import BIN, REPO
from support.stores import VAULT, vault_password
from support.versions import ansible_bin

CA = "c" * 64
INVENTORY = """\
---
k3s_cluster:
  children:
    server:
      hosts:
        s1: {ansible_host: 127.0.0.1}
    agent:
      hosts:
        a1:
  vars:
    # From openssl rand.
    token: "old"  # yearly
      # api_port: 6443
    k3s_version: v1
"""
PLAIN = INVENTORY.replace('    token: "old"  # yearly\n', "")
ON_A_HOST = PLAIN.replace("a1:", "a1: {token: old}")
NEW = {"s1": "new", "a1": "new"}


@pytest.fixture(scope="module", params=["oldest", "default", "newest"])
def process(request):
    python = (BIN if request.param == "default" else ansible_bin(request.param)) / "python"
    command = [python, "-P", REPO / "tests/support/vault_in_ansible.py"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as running:
        yield running


class Project:
    def __init__(self, process, folder):
        self._process, self.folder = process, folder
        self.arguments = ["-i", "hosts.yml", *vault_password(folder)]
        self.play = {"hosts": "k3s_cluster"}
        self.tokens = {"server": "new", "agent": None}
        self.known = {}

    def write(self, files):
        for name, content in files.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())

    def resolved(self, name="token", hosts="all"):
        return self._ask(read=name, play={**self.play, "hosts": hosts})

    def stage(self, stage, name):
        store = {
            "stage": stage,
            "path": str(self.folder / name),
            "names": {"server": "token", "agent": "agent_token"},
            "tokens": {role: token for role, token in self.tokens.items() if token or stage != "keep_pending"},
            "cluster": {"ca_hash": CA, "known": self.known},
        }
        return self._ask(store=store, play=self.play)

    def rotate(self, name):
        replies = [self.stage(stage, name) for stage in ("check", "keep_pending", "make_current")]
        assert all("outcome" in reply for reply in replies), replies
        return replies[-1]["outcome"][1]

    def refusal(self, name):
        before = self._files()
        reply = self.stage("check", name)
        assert self._files() == before
        return reply.get("error", "")

    def _files(self):
        return {path: path.read_bytes() for path in self.folder.rglob("*") if path.is_file()}

    def _ask(self, **request):
        request.update(folder=str(self.folder), arguments=self.arguments)
        print(json.dumps(request), file=self._process.stdin, flush=True)
        reply = json.loads(self._process.stdout.readline())
        assert "crash" not in reply, reply["crash"]
        return reply


@pytest.fixture
def project(process, tmp_path):
    return Project(process, tmp_path)


@pytest.mark.parametrize(
    "saved", [str.encode, lambda text: text.replace("\n", "\r\n").encode("utf-8-sig")], ids=["clean", "windows"]
)
def test_an_inventory_changes_only_where_the_variable_stands(project, saved):
    project.write({"hosts.yml": saved(INVENTORY)})

    project.stage("keep_pending", "hosts.yml")
    assert (project.resolved()["a1"], project.resolved("token_pending")) == ("old", NEW)
    project.stage("make_current", "hosts.yml")

    assert project.resolved() == NEW
    without_ciphertext = re.sub(rb"(?m)^ {6}(\$ANSIBLE.*|\w+\r?)\n", b"", (project.folder / "hosts.yml").read_bytes())
    assert without_ciphertext == saved(INVENTORY.replace('"old"', "!vault |").replace("      # api", "    # api"))
    assert project.stage("make_current", "hosts.yml") == {"outcome": [False, ""]}


def test_of_several_places_those_of_other_clusters_and_lesser_tokens_stay(project):
    inventory = f"""\
all:
  vars:
    token: old
  hosts:
    stranger:
k3s_cluster:
  vars:
    token: old
  hosts:
    s1:
      token: K10{"0" * 64}::server:old
    s[2:3]:
      token: old
    a1:
      token: for-agents
    a2:
      token: abcdef.0123456789abcdef
    a3:
      token: "{{{{ agent_token }}}}"
"""
    project.write({"hosts.yml": VAULT.encrypt(inventory)})
    project.tokens["agent"], project.known = "for-agents", {fingerprint("for-agents"): "agent"}

    project.rotate("hosts.yml")

    assert project.resolved() == {
        "stranger": "old",
        "s1": f"K10{CA}::server:new",
        "s2": "new",
        "s3": "new",
        "a1": "for-agents",
        "a2": "abcdef.0123456789abcdef",
        "a3": "for-agents",
    }
    assert VAULT.decrypt((project.folder / "hosts.yml").read_bytes()).count(b"old") == 1


@pytest.mark.parametrize(
    ("files", "store", "extra", "source"),
    [
        ({"hosts.yml": INVENTORY, "group_vars/agent.yml": "token: old"}, "hosts.yml", [], "group_vars/agent.yml"),
        ({"hosts.yml": ON_A_HOST, "group_vars/all.yml": "token: old"}, "group_vars/all.yml", [], "the inventory"),
        ({"hosts.yml": INVENTORY}, "hosts.yml", ["-e", "token=old"], "the extra variables"),
        ({"hosts.yml": PLAIN, "v.yml": "a: b"}, "v.yml", ["-e", "@v.yml", "-e", "token=old"], "the extra variables"),
        ({"hosts.yml": PLAIN, "group_vars/all/z.yml": "token: old"}, "group_vars/all/new.yml", [], "all/z.yml"),
    ],
    ids=range(5),
)
def test_a_source_that_overrides_the_file_is_named(project, files, store, extra, source):
    project.write(files)
    project.arguments += extra

    assert re.search(f"a1, Ansible takes token from [^,]*{source}", project.refusal(store))


def test_an_override_that_comes_during_the_run_fails_it(project):
    project.write({"hosts.yml": PLAIN, "group_vars/all.yml": "token: old"})
    assert not project.refusal("group_vars/all.yml")
    project.write({"host_vars/a1.yml": "token: old"})

    assert "host_vars/a1.yml" in project.stage("make_current", "group_vars/all.yml")["error"]


def test_an_inventory_without_the_variable_is_refused(project):
    project.write({"hosts.yml": PLAIN + "other:\n  hosts:\n    x:\n      token: theirs\n"})

    assert "does not set token for this play's hosts" in project.refusal("hosts.yml")


@pytest.mark.parametrize("way", ["extra", "vars_files", "not at all"])
def test_a_vars_file_may_be_loaded_in_any_way(project, way):
    project.write({"hosts.yml": INVENTORY, "v.yml": VAULT.encrypt("token: old\n")})
    project.arguments += ["-e", "@v.yml"] if way == "extra" else []
    project.play["vars_files"] = ["v.yml"] if way == "vars_files" else []

    assert ("does not load" in project.rotate("v.yml")) == (way == "not at all")

    project.arguments += ["-e", "@v.yml"] if way == "not at all" else []
    assert project.resolved() == NEW


def test_an_agent_token_comes_beside_the_server_token_and_goes(project):
    project.write({"hosts.yml": VAULT.encrypt(INVENTORY)})
    project.tokens = {"server": "old", "agent": "new"}

    project.rotate("hosts.yml")
    assert (project.resolved("agent_token"), project.resolved("agent_token_pending")) == (NEW, {})

    project.tokens["agent"] = None
    project.rotate("hosts.yml")
    text = VAULT.decrypt((project.folder / "hosts.yml").read_bytes()).decode()
    assert text == INVENTORY.replace("      # api", "    # api")
