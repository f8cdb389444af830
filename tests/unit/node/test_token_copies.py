"""Copies on a node: which are named, which stop a server's change, and what a restart brings back."""

import base64
import gzip
import json
import os

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock, Timeouts
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import NodeError
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.rotate.update_agent import update_agent
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.files_and_commands import Machine
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.find_k3s_service import discover
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.token_copies import find_copies
from support.cli import cli
from support.cluster_checks import fingerprint
from support.https_servers import https_server
from support.node_trees import CONFIG, ENV, UNIT, Link, contents, node_in, plant, unit

OLD, NEW = "oldoldold1234567890abcdefold", "newnewnew0987654321fedcbanew"
SEED, TEXT = "/opt/seed/config.yaml", f"token: {OLD}\n"
PACKED = base64.b64encode(gzip.compress(TEXT.encode())).decode()
INSTALL = f"curl -sfL https://get.k3s.io | K3S_TOKEN={OLD} sh -"
USER_DATA, SETUP = "/var/lib/cloud/instance/user-data.txt", "/etc/systemd/system/setup.service"
ENABLED = {"/etc/systemd/system/multi-user.target.wants/setup.service": Link(SETUP)}
IGNITION = json.dumps(
    {"storage": {"files": [{"contents": {"compression": "gzip", "source": f"data:;base64,{PACKED}"}}]}}
)
HOOK = f"{UNIT}.d/hook.conf"


def before_start(command, script=None):
    files = {HOOK: f"[Service]\nExecStartPre={command}\n", SEED: TEXT}
    return {**files, command: f"#!/bin/sh\n{script}\n"} if script else files


def setup_unit(command, condition=""):
    return {SETUP: f"[Unit]\n{condition}\n[Service]\nType=oneshot\nExecStart={command}\n"}


# The files, the copy among them, its owner, and whether it returns.
CASES = {
    "a seed": (before_start(f"-/bin/cp {SEED} {CONFIG}"), SEED, "ExecStartPre of k3s.service", True),
    "a folder of seeds": (before_start("/bin/sh -c 'cp /opt/seed/* /etc/rancher/k3s/'"), SEED, "ExecStartPre", True),
    "a seed by variables": (
        before_start(
            "/opt/pre", f'D=/opt/seed\n[ -f "$D/config.yaml" ] || exit 0\ncat "${{D}}/config.yaml" > {CONFIG}'
        ),
        SEED,
        "ExecStartPre",
        True,
    ),
    "a seed that fills a gap": (before_start(f"/bin/cp -n {SEED} {CONFIG}"), SEED, "ExecStartPre", False),
    "a seed behind a test": (
        before_start("/opt/pre", f"if [ ! -f {CONFIG} ]; then\n  cp {SEED} {CONFIG}\nfi"),
        SEED,
        "ExecStartPre",
        False,
    ),
    "a seed that was applied": (
        before_start("/opt/pre", f"if [ -s {CONFIG} ]\nthen\n  echo 'it is there'\n  exit 0\nfi\ncp {SEED} {CONFIG}"),
        SEED,
        "ExecStartPre",
        False,
    ),
    "a backup at each start": (before_start(f"/bin/cp {CONFIG} {SEED}"), SEED, "ExecStartPre", False),
    "the command itself": (before_start(f"/bin/sh -c 'echo token: {OLD} >{CONFIG}'"), HOOK, "ExecStartPre", True),
    "a template's variable": (
        {**before_start(f"/bin/sh -c 'envsubst </opt/template >{CONFIG}'"), ENV: f"JOIN={OLD}\n"},
        ENV,
        "the variable JOIN",
        True,
    ),
    "user data": (
        {USER_DATA: f"#cloud-config\nbootcmd:\n- date\nruncmd:\n- {INSTALL}\n"},
        USER_DATA,
        "cloud-init",
        False,
    ),
    "packed user data": ({USER_DATA: gzip.compress(f"content: {PACKED}".encode())}, USER_DATA, "cloud-init", False),
    "bootcmd": ({USER_DATA: f"#cloud-config\nbootcmd:\n\n  - {INSTALL}\n"}, USER_DATA, "cloud-init", True),
    "bootcmd from a seed": (
        {USER_DATA: f"bootcmd:\n- [cp, {SEED}, {CONFIG}]\n", SEED: TEXT},
        SEED,
        "cloud-init",
        True,
    ),
    "per boot": ({"/var/lib/cloud/scripts/per-boot/a": INSTALL}, "/per-boot/a", "cloud-init", True),
    "Ignition": ({"/oem/config.ign": IGNITION}, "/oem/config.ign", "Ignition", False),
    "Ignition, armed": ({"/oem/config.ign": IGNITION, "/boot/flatcar/first_boot": ""}, ".ign", "Ignition", True),
    "a Kairos stage": (
        {
            "/etc/kairos-release": "",
            "/oem/a.yaml": f"stages:\n boot:\n - files:\n   - path: {CONFIG}\n     content: {PACKED}",
        },
        "/oem/a.yaml",
        "Kairos",
        True,
    ),
    "an install unit": (
        {**setup_unit("/opt/go"), "/opt/go": f"#!/bin/sh\n{INSTALL}", **ENABLED},
        "/opt/go",
        "the unit",
        True,
    ),
    "a disabled one": (setup_unit(f"/bin/sh -c '{INSTALL}'"), SETUP, "the unit setup.service", False),
    "a spent one": (
        {**setup_unit(f"/bin/sh -c '{INSTALL}'", "ConditionPathExists=!/var/%N"), "/var/setup": "", **ENABLED},
        SETUP,
        "the unit",
        False,
    ),
    "one that looks first": (
        {**setup_unit(f"/bin/sh -c 'test -e {CONFIG} && exit; echo k3s server; {INSTALL}'"), **ENABLED},
        SETUP,
        "the unit",
        False,
    ),
    "a backup job": ({**setup_unit(f"/bin/k3s etcd-snapshot save -t {OLD}"), **ENABLED}, SETUP, "the unit", False),
    "a backup": ({f"{CONFIG}.bak": TEXT}, f"{CONFIG}.bak", "no known owner", False),
    "a container": ({"/srv/a/compose.yml": "", "/srv/a/.env": f"T={OLD}"}, "/srv/a/.env", "a container", False),
}


def set_token(root, *more):
    return cli("node", "set-token", "--token-file", "-", "--root", root, *more, stdin=NEW.encode())


@pytest.mark.parametrize("role", ["server", "agent"])
@pytest.mark.parametrize("name", CASES)
def test_a_copy_is_named_and_left_and_one_that_retasks_stops_a_server(tmp_path, name, role):
    files, place, owner, returns = CASES[name]
    before = contents(plant(tmp_path, {UNIT: unit(role), CONFIG: TEXT, **files}))

    done = set_token(tmp_path)

    assert done.status == int(returns and role == "server"), done.err
    if done.status:
        assert f"{place} ({owner}" in done.err
        assert contents(tmp_path) == before
        done = set_token(tmp_path, "--allow-managed")
    assert f"{place} ({owner}" in done.err
    assert ("applied again" in done.err) == returns
    assert contents(tmp_path) == {**before, CONFIG: f"token: {NEW}\n".encode()}
    assert OLD not in done.out + done.err


def test_a_config_template_that_has_the_new_token_stops_nothing(tmp_path):
    files = {UNIT: unit("server"), CONFIG: TEXT, **before_start(f"/bin/cp {SEED} {CONFIG}"), SEED: f"token: {NEW}\n"}

    done = set_token(plant(tmp_path, files))

    assert (done.status, SEED in done.err) == (0, False)


def test_a_config_template_is_still_named_once_the_agent_has_forgotten_its_token(tmp_path):
    plant(tmp_path, {UNIT: unit(), CONFIG: f"token: {NEW}\n", **before_start(f"/bin/cp {SEED} {CONFIG}")})

    assert SEED in set_token(tmp_path).err


def test_a_server_also_searches_for_the_password_that_only_its_passwd_file_has(tmp_path):
    passwd = {"/var/lib/rancher/k3s/server/cred/passwd": f"{OLD},server,server,k3s:server\n"}
    plant(tmp_path, {UNIT: unit("server"), CONFIG: "token: between\n", USER_DATA: f"join {OLD}", **passwd})

    assert USER_DATA in set_token(tmp_path).err


def test_openrc_has_config_templates_too(tmp_path):
    script = f"#!/sbin/openrc-run\ncommand=k3s\ncommand_args=server\nstart_pre() {{\n\tcp {SEED} {CONFIG}\n}}\n"

    assert (
        f"{SEED} (start_pre of k3s"
        in set_token(plant(tmp_path, {"/etc/init.d/k3s": script, CONFIG: TEXT, SEED: TEXT})).err
    )


def test_kairos_with_its_k3s_provider_is_managed(tmp_path):
    oem = {"/oem/90_custom.yaml": f"k3s-agent:\n  enabled: true\n  env:\n    K3S_TOKEN: {OLD}\n"}

    done = set_token(plant(tmp_path, {UNIT: unit(), CONFIG: TEXT, **oem}))

    assert (done.status, "Kairos owns this node" in done.err) == (1, True)


@pytest.mark.parametrize(
    ("files", "said"),
    [
        ({USER_DATA: b"# \n" * 400_000}, "larger than 1 MiB"),
        ({USER_DATA: gzip.compress(bytes(9_000_000))}, "would unpack too far"),
        ({USER_DATA: Link("user-data.txt")}, "loop of symlinks"),
        ({f"/var/lib/cloud/seed/{n}": "" for n in range(2001)}, "it stopped at"),
    ],
)
def test_a_search_that_is_cut_short_says_so(tmp_path, files, said):
    done = set_token(plant(tmp_path, {UNIT: unit(), CONFIG: TEXT, **files}))

    assert (done.status, said in done.err) == (0, True)


def test_an_ordinary_node_has_no_copy_and_a_pipe_holds_nothing_up(tmp_path):
    node = node_in(tmp_path, {UNIT: unit(more="ExecStartPre=-/bin/true"), CONFIG: TEXT, ENV: f"K3S_TOKEN={OLD}"})
    os.mkfifo(tmp_path / "etc/rancher/k3s/pipe")

    assert find_copies(node, [OLD], Clock()) == {"found": [], "cut_short": None}


@pytest.mark.parametrize(
    ("files", "named"),
    [
        (before_start(f"/bin/cp {SEED} {CONFIG}"), f"It came from {SEED}"),
        (before_start("/opt/fetch --key s3cret"), f"The service runs ExecStartPre /opt/fetch in {HOOK}"),
    ],
)
def test_an_agent_whose_restart_brings_the_old_token_back_fails_each_time(tmp_path, files, named):
    pids = [100]

    def systemctl(argv, _):
        if argv[1] == "restart":
            plant(tmp_path, {CONFIG: TEXT})
            pids.append(pids[-1] + 1)
        return 0, f"ActiveState=active\nMainPID={pids[-1]}\n", ""

    with https_server(lambda _: (200, b"ok")) as server:
        ca = {"/var/lib/rancher/k3s/agent/server-ca.crt": server.ca[0]}
        plant(tmp_path, {UNIT: unit(f"agent -s {server.url}"), CONFIG: TEXT, **ca, **files})
        for _ in range(2):
            with pytest.raises(NodeError, match=f"{fingerprint(OLD)}.* is back in {CONFIG}. {named}") as caught:
                update_agent(discover(Machine(str(tmp_path), systemctl)), NEW, Clock(), Timeouts(5, 0))

    assert "s3cret" not in str(caught.value)
