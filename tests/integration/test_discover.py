"""Hosts from the cluster's Nodes: the inventory plugin, and --discover with what it hands to Ansible."""

import base64
import json
import subprocess
import sys
import urllib.parse
from pathlib import Path

import pytest
import yaml
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli import run_playbook
from support.cli import cli
from support.cluster_checks import state_of
from support.frontends import BIN, environment, plugin
from support.https_servers import https_server
from support.versions import ansible_bin

pytestmark = pytest.mark.xdist_group("discover")

BEARER = "bearer-s3cret"
TEMPLATE = "{{ 6 * 7 }}"


def node(name, *roles, annotations=None, labels=None, **addresses):
    labels = {**(labels or {}), **{f"node-role.kubernetes.io/{role}": "true" for role in roles}}
    return {
        "metadata": {"name": name, "labels": labels, "annotations": annotations},
        "status": {
            "addresses": [{"type": kind, "address": address} for kind, address in addresses.items()],
            "conditions": [{"type": "Ready", "status": str(name != "down")}],
        },
    }


NODES = [
    node("s1", "control-plane", "etcd", InternalIP="127.0.0.11", ExternalIP="127.0.1.11", labels={"zone": "west-1"}),
    node("etcd-only", "etcd", InternalIP="::1", annotations={"rke2.io/node-args": '["server","-t","s3cret"]'}),
    node("server", "master", InternalIP="127.0.0.13"),
    node("007", "worker", InternalIP="127.0.0.14", labels={"zone": TEMPLATE, "n": "10"}, annotations={"a": TEMPLATE}),
    node("down", InternalIP="-oPort=1", ExternalIP=TEMPLATE, Hostname="root@down"),
    node("localhost", Hostname="localhost"),
]
ADDRESSES = {
    "server": {"s1": "127.0.0.11", "etcd-only": "::1", "server_node": "127.0.0.13"},
    "agent": {"007": "127.0.0.14", "down": "down", "localhost_node": "localhost"},
}
CLUSTERS = {
    "usual": NODES,
    "large": [node(f"n{number}", *["etcd"] * (number == 1200), InternalIP="127.0.0.1") for number in range(1201)],
    "empty": [],
    "agentless": NODES[3:],
    "misnamed": [*NODES, node(TEMPLATE)],
}


def answer(request):
    url = urllib.parse.urlsplit(request.path)
    query = dict(urllib.parse.parse_qsl(url.query))
    if request.headers["Authorization"] != f"Bearer {BEARER}":
        return 403, {"message": "nodes is forbidden"}
    if not url.path.endswith("/api/v1/nodes"):
        return 404, {}
    nodes, start = CLUSTERS[url.path.split("/")[1]], int(query.get("continue", 0))
    end = start + int(query["limit"])
    return 200, {"items": nodes[start:end], "metadata": {"continue": str(end)} if end < len(nodes) else {}}


@pytest.fixture(scope="module")
def kubeconfig(tmp_path_factory):
    """With a context for each cluster."""
    with https_server(answer) as server:
        trust = {"certificate-authority-data": base64.b64encode(server.ca[0]).decode()}
        config = {
            "current-context": "usual",
            "clusters": [{"name": name, "cluster": {"server": f"{server.url}/{name}", **trust}} for name in CLUSTERS],
            "contexts": [{"name": name, "context": {"cluster": name, "user": "admin"}} for name in CLUSTERS],
            "users": [{"name": "admin", "user": {"token": BEARER}}, {"name": "guest", "user": {"token": "other"}}],
        }
        path = tmp_path_factory.mktemp("kube") / "config"
        path.write_text(json.dumps(config))
        yield path


@pytest.fixture
def handed(monkeypatch):
    """What ansible-playbook would have been started with."""
    seen = {}

    def note(command, env, **_):
        folder = Path(command[-1]).parent
        files = {path.name: path.read_text() for path in folder.glob("*.*")}
        seen.update(command=command[1:], env=env, files=files, mode=folder.stat().st_mode & 0o777)
        return 0

    monkeypatch.setattr(run_playbook, "run_child", note)
    return seen


def addresses_in(handed):
    groups = json.loads(handed["files"]["nodes.json"], object_hook=lambda each: each.get("__ansible_unsafe", each))
    return {name: {host: own["ansible_host"] for host, own in each["hosts"].items()} for name, each in groups.items()}


def ansible(program, *arguments, folder=BIN, **env):
    command = [folder / program, *arguments]
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 300}
    return subprocess.run(command, env=environment(**env), check=False, **options)


def inventory_file(path, **options):
    path.write_text(yaml.safe_dump({"plugin": "k3stoken.fleet.nodes", **options}))
    return path


def as_a_play_sees(tmp_path, inventory, folder, **env):
    """Each host's variables, after Ansible has filled in whatever it takes for a template."""
    own = "{'host': ansible_host, 'node': k3stoken_node, 'groups': group_names, 'note': note | default(none)}"
    play = {
        "hosts": "{{ groups | k3stoken.fleet._hosts }}",
        "gather_facts": False,
        "tasks": [{"debug": {"msg": "{{ " + own + " }}"}}],
    }
    (tmp_path / "play.yml").write_text(yaml.safe_dump([play]))
    done = ansible("ansible-playbook", "-i", inventory, tmp_path / "play.yml", folder=folder, **env)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "same name" not in done.stderr
    results = (part.partition("] => ") for part in done.stdout.split("\nok: [")[1:])
    return {host: json.JSONDecoder().raw_decode(text)[0]["msg"] for host, _, text in results}, done.stderr


def assert_are_the_nodes(hosts):
    by_group = {
        group: {host: own["host"] for host, own in hosts.items() if group in own["groups"]} for group in ADDRESSES
    }
    assert by_group == ADDRESSES
    assert hosts["007"]["node"] == {
        "name": "007",
        "roles": ["worker"],
        "ready": True,
        "addresses": {"InternalIP": ["127.0.0.14"]},
        "labels": {"zone": TEMPLATE, "n": "10", "node-role.kubernetes.io/worker": "true"},
        "annotations": {"a": TEMPLATE},
        "info": {},
    }
    assert "s3cret" not in json.dumps(hosts)


@pytest.mark.parametrize("release", ["oldest", "newest"])
def test_the_plugin_makes_hosts_and_groups_and_a_nodes_text_stays_text(kubeconfig, tmp_path, release):
    inventory = inventory_file(
        tmp_path / "nodes.yml",
        compose={"note": "k3stoken_node.annotations.a ~ '!'"},
        groups={"not_ready": "not k3stoken_node.ready"},
        keyed_groups=[{"key": "k3stoken_node.labels.zone", "prefix": "zone"}],
    )

    hosts, warnings = as_a_play_sees(tmp_path, inventory, ansible_bin(release), K8S_AUTH_KUBECONFIG=str(kubeconfig))

    assert_are_the_nodes(hosts)
    assert hosts["007"]["note"] == f"{TEMPLATE}!"
    assert hosts["007"]["groups"] == ["agent", "zone____6___7___"]
    assert hosts["s1"]["groups"] == ["server", "zone_west_1"]
    assert hosts["down"]["groups"] == ["agent", "not_ready"]
    assert "reached by name: down." in " ".join(warnings.split())


@pytest.mark.parametrize("release", ["oldest", "newest"])
def test_discover_gives_a_play_the_same_hosts(kubeconfig, handed, tmp_path, release):
    cli("sync", "--discover", "--kubeconfig", kubeconfig)
    (tmp_path / "nodes.json").write_text(handed["files"]["nodes.json"])

    assert_are_the_nodes(as_a_play_sees(tmp_path, tmp_path / "nodes.json", ansible_bin(release))[0])


@pytest.mark.parametrize("text", ["00123456", "true", "1:30", TEMPLATE])
def test_a_flags_value_reaches_ansible_as_the_text_that_was_typed(handed, text):
    from ansible.parsing.dataloader import DataLoader

    cli("rotate", "-i", "hosts", "--take-over", text)

    [variables] = (content for name, content in handed["files"].items() if name.startswith("vars."))
    public = {name: value for name, value in DataLoader().load(variables).items() if not name.startswith("_")}
    assert public == {"k3stoken_take_over": text}


def test_the_plugin_takes_a_kubeconfig_inline_and_a_token_from_the_vault(kubeconfig, tmp_path):
    from ansible.parsing.vault import VaultLib, VaultSecret

    config = {**json.loads(kubeconfig.read_text()), "users": [{"name": "admin", "user": {}}]}
    options = {"kubeconfig": config, "verify_ssl": True, "address_types": ["ExternalIP", "InternalIP"]}
    inventory = inventory_file(tmp_path / "nodes.yaml", **options)
    vaulted = VaultLib().encrypt(BEARER, VaultSecret(b"pw")).decode()
    inventory.write_text(f"{inventory.read_text()}api_key: !vault {json.dumps(vaulted)}\n")
    (tmp_path / "pw").write_text("pw")

    done = ansible("ansible-inventory", "-i", inventory, "--list", "--vault-password-file", tmp_path / "pw")

    hosts = json.loads(done.stdout)["_meta"]["hostvars"]
    assert "127.0.1.11" in str(hosts["s1"]["ansible_host"])
    assert "127.0.0.14" in str(hosts["007"]["ansible_host"])


def test_a_plugin_that_fails_says_why_and_leaves_no_hosts(kubeconfig, tmp_path):
    faults = {
        "Did you mean context?": {"contxt": "large"},
        "nodes is forbidden": {"api_key": "other"},
        "Could not set zone for host etcd-only": {"strict": True, "compose": {"zone": "k3stoken_node.labels.zone"}},
        "The address types are not valid": {"address_types": []},
        "neither a path nor a dictionary": {"kubeconfig": [str(kubeconfig)]},
    }
    for number, options in enumerate(faults.values()):
        inventory_file(tmp_path / f"{number}.yml", **{"kubeconfig": str(kubeconfig), **options})

    done = ansible("ansible-inventory", "-i", tmp_path, "--list", ANSIBLE_INVENTORY_ENABLED="auto")

    assert not [cause for cause in faults if cause not in " ".join(done.stderr.split())]
    assert json.loads(done.stdout)["_meta"]["hostvars"] == {}


@pytest.mark.parametrize("command", ["rotate", "sync", "audit", "status"])
def test_discover_hands_over_the_hosts_and_no_credentials(kubeconfig, handed, command):
    done = cli(command, "--discover", "-i", "more.yml", env={"KUBECONFIG": str(kubeconfig)})

    assert addresses_in(handed) == ADDRESSES
    assert [Path(each).name for each in handed["command"][:2]] == ["nodes.json", "--inventory=more.yml"]
    assert "/usual (servers: 3, agents: 3)" in done.err
    assert "s3cret" not in json.dumps(handed)
    assert handed["mode"] == 0o700


def test_kubectls_flags_choose_the_cluster_and_every_page_is_read(kubeconfig, handed):
    assert cli("rotate", "--discover", "--kubeconfig", kubeconfig, "--context", "large").status == 0

    found = addresses_in(handed)
    assert (list(found["server"]), len(found["agent"])) == (["n1200"], 1200)


def test_the_address_types_count_in_their_order(kubeconfig, handed):
    cli("sync", "--discover", "--kubeconfig", kubeconfig, "--address-type=ExternalIP", "--address-type=InternalIP")

    assert addresses_in(handed)["server"] == {**ADDRESSES["server"], "s1": "127.0.1.11"}


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("rotate --discover --context empty", 1, "has no Nodes"),
        ("rotate --discover --context agentless", 1, "is a server"),
        ("rotate --discover --context misnamed", 1, "a name that Kubernetes does not allow"),
        ("rotate --discover --user guest", 1, "nodes is forbidden"),
        ("sync --discover --token other", 1, "nodes is forbidden"),
        ("rotate --discover --token old", 2, "--kubeconfig or --context"),
        ("rotate --discover --server https://127.0.0.1:1", 2, "--kubeconfig or --context"),
        ("rotate --discover --apply", 2, "Leave out --apply"),
        ("rotate --discover --forks 0", 2, "1 or more"),
        ("rotate -i hosts --context large", 2, "--context is kubectl's flag"),
        ("rotate -i hosts --user admin", 2, "given with -u"),
        ("--context large rotate -s https://127.0.0.1:1 -t old", 2, "--context is kubectl's flag"),
        ("sync -i hosts --context large", 2, "--context is kubectl's flag"),
        ("sync -i hosts --address-type ExternalIP", 2, "Add --discover"),
        ("sync", 2, "Add -i INVENTORY, or --discover"),
        ("rotate -s https://127.0.0.1:1 -t old -u admin", 2, "--discover"),
    ],
)
def test_what_could_reach_the_wrong_hosts_is_refused(kubeconfig, handed, arguments, status, cause):
    done = cli(*arguments.split(), env={"KUBECONFIG": str(kubeconfig)})

    assert (done.status, handed) == (status, {})
    assert cause in done.err


def test_a_nodes_address_that_leads_to_another_cluster_changes_nothing(lab):
    named, reached = (lab.cluster(["config"], datastore="sqlite", prefix=prefix) for prefix in ("named-", "reached-"))
    before = state_of(reached)

    done = plugin(
        "rotate", "--discover", "--kubeconfig", named.kubeconfig, "-e", json.dumps(reached.servers[0].variables())
    )

    assert (done.returncode, state_of(reached)) == (1, before)
    assert "leads to a server of another cluster" in done.stdout + done.stderr


def test_ansible_understands_the_flags_as_the_user_meant_them(handed):
    flags = (
        "-u admin --private-key /key -k -T 7 -b --become-user op --become-method su -K -f 9 -l a1 -e a=1 -e b=2 -v 2"
    )
    ssh = ["--ssh-common-args", "-J bastion", "--ssh-extra-args", "-o Port=2"]
    first = [*flags.split(), *ssh, "--vault-id", "one@prompt", "--vault-id", "two@prompt", "-J", "--kubeconfig", "none"]
    second = "--vault-password-file /v --become-password-file /b --connection-password-file /c"
    commands = []
    for arguments in (first, second.split()):
        assert cli("rotate", "-i", "hosts", *arguments).status == 0
        commands.append(handed["command"])
    script = (
        "import json, sys; from ansible.cli.playbook import PlaybookCLI; cli = PlaybookCLI(['ansible-playbook'])\n"
        "cli.init_parser(); print(json.dumps([vars(cli.parser.parse_args(each)) for each in json.load(sys.stdin)]))"
    )

    output = subprocess.check_output([sys.executable, "-c", script], input=json.dumps(commands), text=True)

    read, files = json.loads(output)
    expected = {
        "remote_user": "admin",
        "private_key_file": "/key",
        "ask_pass": True,
        "timeout": 7,
        "forks": 9,
        "verbosity": 2,
        "become": True,
        "become_user": "op",
        "become_method": "su",
        "become_ask_pass": True,
        "subset": "a1",
        "ssh_common_args": "-J bastion",
        "ssh_extra_args": "-o Port=2",
        "vault_ids": ["one@prompt", "two@prompt"],
        "ask_vault_pass": True,
    }
    assert {name: read[name] for name in expected} == expected
    assert read["extra_vars"][:2] == ["a=1", "b=2"]
    assert [files[f"{name}_password_file"] for name in ("become", "connection")] == ["/b", "/c"]
    assert files["vault_password_files"] == ["/v"]
