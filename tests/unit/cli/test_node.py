import json

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.installers import recognise
from support.cli import cli
from support.cluster_checks import fingerprint
from support.data import LAYOUTS
from support.node_trees import CONFIG, ENV, UNIT, contents, layout_files, node_in, plant, unit

HASH = "a1" * 32


def test_show(tmp_path):
    plant(
        tmp_path,
        {UNIT: unit("server -s https://s1:6443"), CONFIG: "token: one\nagent-token: two", ENV: "K3S_TOKEN=three"},
    )

    def held(password, source):
        return {"kind": "password", "fingerprint": fingerprint(password), "source": source}

    assert json.loads(cli("node", "show", "--root", tmp_path, "-o", "json").out) == {
        "distribution": "k3s",
        "role": "server",
        "service": "k3s",
        "server": "https://s1:6443",
        "data_dir": "/var/lib/rancher/k3s",
        "token": held("one", CONFIG),
        "agent_token": held("two", CONFIG),
        "shadowed": [held("three", ENV)],
    }
    assert f"token:        {fingerprint('one')} (password) in {CONFIG}\n" in cli("node", "show", "--root", tmp_path).out


@pytest.mark.parametrize(
    ("given", "written"),
    [
        ("new", "server:new"),
        (f"K10{HASH}::node:new", "server:new"),
        ("abcdef.0123456789abcdef", "abcdef.0123456789abcdef"),
    ],
)
def test_set_token_keeps_the_k10_form_and_says_what_it_tightened(tmp_path, given, written):
    plant(tmp_path, {UNIT: unit(), ENV: f"K3S_TOKEN=K10{HASH}::server:old\n"})

    done = cli("node", "set-token", "--token-file", "-", "--root", tmp_path, stdin=given.encode())

    assert "made private" in done.out
    assert contents(tmp_path)[ENV].decode() == f"K3S_TOKEN=K10{HASH}::{written}\n"


@pytest.mark.parametrize(
    ("files", "given", "cause"),
    [
        ({f"{CONFIG}.d/50-rancher.yaml": "{}"}, "new", "<cluster>-rke-state"),
        ({"/etc/os-release": 'NAME="SLE"\nPRETTY_NAME="Harvester v1.4"'}, "new", "Harvester owns"),
        ({"/etc/NIXOS": ""}, "new", "services.k3s.token"),
        ({}, f"K10{'b2' * 32}::server:new", "this cluster's CA hash"),
        ({}, "abcdef.0123456789abcdef", "bootstrap token"),
    ],
)
def test_set_token_refuses(tmp_path, files, given, cause):
    before = contents(plant(tmp_path, {UNIT: unit(f"server -t K10{HASH}::server:old"), **files}))

    assert cause in cli("node", "set-token", given, "--root", tmp_path).err
    assert contents(tmp_path) == before
    assert cli("node", "set-token", given, "--root", tmp_path, "--allow-managed").status == (0 if files else 1)


@pytest.mark.parametrize(
    ("layout", "variable"),
    [
        ("install script, agent, dash", "K3S_TOKEN"),
        ("install script, first server", "K3S_TOKEN"),
        ("k3s-ansible, agent", "token"),
        ("k3s-ansible before 2024", "token"),
        ("techno-tim", "k3s_token"),
        ("PyratLabs", "k3s_control_token"),
        ("Terraform", "k3s_token (cluster_token"),
    ],
)
def test_installers_are_recognised(tmp_path, layout, variable):
    files = layout_files(next(each for each in LAYOUTS if each["name"].startswith(layout)))

    assert recognise(node_in(tmp_path, files)).variable.startswith(variable)
