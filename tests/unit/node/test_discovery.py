import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import (
    NodeError,
    NotInstalledError,
    UnknownRoleError,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.join.survey_host import existing_node
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.files_and_commands import Machine
from support.data import LAYOUTS
from support.node_trees import CONFIG, ENV, UNIT, Link, layout_files, node_in, unit

SYSTEM = "/etc/systemd/system"
WANTS = f"{SYSTEM}/multi-user.target.wants"
RKE2 = {
    f"/usr/local/lib/systemd/system/rke2-{role}.service": f"[Service]\nExecStart=/usr/local/bin/rke2 {role}\n"
    for role in ("server", "agent")
}
INIT = "/etc/init.d/k3s"
OPENRC = """#!/sbin/openrc-run

depend() {
    after network-online
}

supervisor=supervise-daemon
command="/usr/local/bin/k3s"
command_args="agent \\
\t%s \\
    >>/var/log/k3s.log 2>&1"

set -o allexport
if [ -f /etc/environment ]; then . /etc/environment; fi
if [ -f /etc/rancher/k3s/k3s.env ]; then . /etc/rancher/k3s/k3s.env; fi
set +o allexport
"""


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout["name"])
def test_recorded_layouts(tmp_path, layout):
    node = node_in(tmp_path, layout_files(layout))

    found = {
        "role": node.role,
        "service": node.service.name,
        "credential": node.token.token.secret,
        "fingerprint": node.token.token.fingerprint,
        "source": node.token.path,
        **({"agent_credential": node.agent_token.token.secret} if node.agent_token else {}),
    }
    assert found == layout["expect"]


CASES = {
    "etc beats lib": ({UNIT: unit("agent -token pw"), "/lib/systemd/system/k3s.service": unit("agent -t x")}, UNIT),
    "drop-ins sort across folders": (
        {
            UNIT: unit(),
            f"{UNIT}.d/10.conf": "[Service]\nEnvironment=K3S_TOKEN=x",
            "/run/systemd/system/k3s.service.d/20.conf": "[Service]\nEnvironment=K3S_TOKEN=pw",
            f"{UNIT}.d/30.conf.bak": "[Service]\nEnvironment=K3S_TOKEN=y",
        },
        "/run/systemd/system/k3s.service.d/20.conf",
    ),
    "prefix drop-in": (
        {f"{SYSTEM}/k3s-a.service": unit(), f"{SYSTEM}/k3s-.service.d/a.conf": "[Service]\nEnvironment=K3S_TOKEN=pw"},
        f"{SYSTEM}/k3s-.service.d/a.conf",
    ),
    "template": (
        {
            f"{SYSTEM}/k3s@.service": unit("agent -c /etc/%i.yaml"),
            f"{WANTS}/k3s@x.service": Link("../k3s@.service"),
            "/etc/x.yaml": "token: pw",
        },
        "/etc/x.yaml",
    ),
    "any name, beside a backup job and an alias": (
        {
            f"{SYSTEM}/edge.service": unit("agent --t=pw"),
            UNIT: Link("edge.service"),
            f"{SYSTEM}/k3s-backup.service": unit("etcd-snapshot save"),
        },
        f"{SYSTEM}/edge.service",
    ),
    "the enabled one of two": (
        {
            UNIT: unit("server -t x"),
            f"{SYSTEM}/k3s-agent.service": unit("agent -t pw"),
            f"{WANTS}/k3s-agent.service": Link("x"),
        },
        f"{SYSTEM}/k3s-agent.service",
    ),
    "file beats Environment=": (
        {UNIT: unit(more="Environment=K3S_TOKEN=x"), ENV: "K3S_TOKEN=pw\nexport K3S_TOKEN=y"},
        ENV,
    ),
    "glob": (
        {
            UNIT: unit(more="EnvironmentFile=/etc/e/*.env"),
            "/etc/e/a.env": "K3S_TOKEN=x",
            "/etc/e/b.env": "K3S_TOKEN=pw",
        },
        "/etc/e/b.env",
    ),
    "variable split into words": ({UNIT: unit("agent $MORE"), ENV: "MORE=\"--debug --token 'pw'\""}, ENV),
    "comment between continued lines": ({UNIT: unit("agent \\\n# --token x \\\n --token pw")}, UNIT),
    "another flag's value": ({UNIT: unit("agent --token pw --node-name --token")}, UNIT),
    "last of a list": ({UNIT: unit(), CONFIG: "token: x", f"{CONFIG}.d/A.YML": "token+: [y, pw]"}, f"{CONFIG}.d/A.YML"),
    "empty list": ({UNIT: unit(), CONFIG: "token: []", ENV: "K3S_TOKEN=pw"}, ENV),
    "cancelled token file": ({UNIT: unit(), CONFIG: "token: pw\ntoken-file: ''", ENV: "K3S_TOKEN_FILE=/no"}, CONFIG),
    "first document, last duplicate": ({UNIT: unit(), CONFIG: "token: x\ntoken: pw\n---\ntoken: y\n"}, CONFIG),
    "JSON with tabs": ({UNIT: unit(), CONFIG: '{\n\t"token":\t"pw"\n}'}, CONFIG),
    "UTF-16": ({UNIT: unit(), CONFIG: "token: pw\r\n".encode("utf-16")}, CONFIG),
    "relative token file": ({UNIT: unit("agent --token-file t", "WorkingDirectory=/srv"), "/srv/t": "pw\n"}, "/srv/t"),
    "absolute symlink stays in the root": ({UNIT: unit(), CONFIG: Link("/srv/c"), "/srv/c": "token: pw"}, CONFIG),
    "null masks the environment": (
        {UNIT: unit("server -d /srv"), CONFIG: "token:", ENV: "K3S_TOKEN=x", "/srv/server/token": "K10::server:pw\n"},
        "/srv/server/token",
    ),
    "RKE2": (
        {**RKE2, f"{WANTS}/rke2-agent.service": Link("x"), "/etc/rancher/rke2/config.yaml": "token: pw"},
        "/etc/rancher/rke2/config.yaml",
    ),
    "RKE2 not enabled": ({**RKE2, "/var/lib/rancher/rke2/server/token": "pw"}, "/var/lib/rancher/rke2/server/token"),
    "rootless": (
        {
            "/home/u/.config/systemd/user/k3s-rootless.service": unit("server --rootless"),
            "/home/u/.rancher/k3s/server/token": "pw",
        },
        "/home/u/.rancher/k3s/server/token",
    ),
    "OpenRC arguments": ({INIT: OPENRC % "'--token' 'pw'"}, INIT),
    "OpenRC environment": (
        {INIT: OPENRC % "", "/etc/environment": "K3S_TOKEN=x", "/etc/rancher/k3s/k3s.env": "K3S_TOKEN='pw' # note"},
        "/etc/rancher/k3s/k3s.env",
    ),
    "OpenRC conf.d": (
        {INIT: OPENRC % "${K3S_OPTS}", "/etc/conf.d/k3s": 'K3S_OPTS="-t pw"\nK3S_TOKEN=x'},
        "/etc/conf.d/k3s",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_source_that_wins(tmp_path, name):
    files, source = CASES[name]

    token = node_in(tmp_path, files).token

    assert (token.token.secret, token.path) == ("pw", source)


SCALARS = """12345=12345 0123=83 0o17=15 0x1F=31 0b11=3 089=89 1_000=1000 +5=5 1e5=100000 1e6=1e+06 1.50=1.5 1e999=1e999
12345678901234567890123456789012=1.2345678901234567e+31 y=true off=false yEs=yEs 2024-01-01=2024-01-01 1:30=1:30
'0123'=0123"""


@pytest.mark.parametrize("pair", SCALARS.split())
def test_scalars_are_typed_as_in_go(tmp_path, pair):
    written, read = pair.split("=")

    assert node_in(tmp_path, {UNIT: unit(), CONFIG: f"token: {written}"}).token.token.secret == read


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({UNIT: "[Service]\n\nExecStart=/opt/start.sh s3cret"}, f"{UNIT}, line 3: .* wrapper"),
        (
            {f"{SYSTEM}/x.service": "[Service]\nExecStart=/bin/sh -c 'k3s agent -t $(cat /s3cret)'"},
            "x.service, line 2: .* wrapper",
        ),
        ({f"{SYSTEM}/k3s-edge.service": "[Service]\nExecStart=/opt/go"}, "k3s-edge.service, line 2: .* wrapper"),
        ({UNIT: unit(), f"{CONFIG}.d/a.yaml": Link("/gone")}, "a.yaml is a dangling symlink"),
        ({UNIT: Link("/gone")}, "k3s.service is a dangling symlink"),
        ({UNIT: unit(), CONFIG: "a: b\ntoken: s3cret: x\n"}, f"{CONFIG}, line 2: this is not valid YAML"),
        ({UNIT: unit(), CONFIG: "token: {a: s3cret}"}, "line 1: the value of token is not plain text"),
        ({UNIT: unit(), CONFIG: "\ntoken-file: /t", "/t": " \n"}, f"{CONFIG}, line 2: the token file /t is empty"),
        ({UNIT: unit("agent --token-file /t")}, "line 4: the token file /t is missing"),
        ({UNIT: unit("agent --token-file /t"), "/t": "\ufeffs3cret"}, "/t, line 1: .* byte-order mark"),
        ({UNIT: unit(), f"{SYSTEM}/k3s-b.service": unit()}, "more than one service: .*k3s.service, .*k3s-b.service"),
        ({UNIT: unit("agent -t s3cret"), CONFIG: "token: x"}, "line 4: -t and token are both given"),
        ({UNIT: unit("agent -t 's3cret")}, "line 4: a quote in ExecStart is not closed"),
        ({UNIT: unit("agent -t s3cret%b")}, "line 4: a percent sign starts a specifier"),
        ({UNIT: unit("agent -t K10s3cret")}, "line 4: .* invalid token format"),
        ({UNIT: unit("agent --debug true -t s3cret")}, "line 4: an argument that is no flag"),
        ({UNIT: unit(), ENV: "# old \\\nK3S_TOKEN=s3cret"}, f"{ENV}, line 1: a comment ends in a backslash"),
        ({UNIT: unit(), ENV: "K3S_TOKEN=s3cret".encode("utf-16")}, f"{ENV}, line 1: holds a NUL"),
        ({UNIT: unit(), ENV: "K3S_TOKEN=s3cret\nA=é".encode("cp1252")}, f"{ENV}, line 2: this is not UTF-8"),
        ({UNIT: unit(), CONFIG: "token: s3cret\n# é".encode("cp1252")}, f"{CONFIG}, line 2: this is not UTF-8"),
        ({INIT: OPENRC % "", "/etc/environment": "\nK3S_TOKEN=$(cat /s3cret)"}, "/etc/environment, line 2: this shell"),
        ({"/var/lib/rancher/k3s/agent/client-kubelet.crt": ""}, "no service that starts k3s"),
    ],
)
def test_what_is_not_certain_is_refused_by_file_and_line(tmp_path, files, message):
    with pytest.raises(NodeError, match=message) as caught:
        node_in(tmp_path, files)

    assert "s3cret" not in str(caught.value)
    assert not isinstance(caught.value, NotInstalledError)


def test_a_masked_unit_is_no_node(tmp_path):
    with pytest.raises(NotInstalledError):
        node_in(tmp_path, {UNIT: Link("/dev/null"), "/lib/systemd/system/k3s.service": unit()})


def test_a_choice_settles_two_services(tmp_path):
    assert node_in(tmp_path, {UNIT: unit(), f"{SYSTEM}/k3s-b.service": unit("server")}, "k3s-b").role == "server"


@pytest.mark.parametrize(
    ("files", "role"),
    [
        (["agent/images/rke2-images.tar.zst"], None),
        (
            ["server/manifests/cni.yaml", "server/db/snapshots/to-restore", "agent/etc/containerd/config.toml.tmpl"],
            None,
        ),
        (["server/manifests/cni.yaml", "agent/client-kubelet.crt"], "agent"),
        (["agent/images/rke2-images.tar.zst", "server/cred/passwd"], "server"),
        (["agent/client-kubelet.crt", "agent/pod-manifests/etcd.yaml"], "server"),
    ],
)
def test_only_what_a_run_of_rke2_leaves_shows_its_role(tmp_path, files, role):
    tree = {**RKE2, **{f"/var/lib/rancher/rke2/{name}": "" for name in files}}

    if role:
        assert node_in(tmp_path, tree).role == role
    else:
        with pytest.raises(NotInstalledError, match="never set up"):
            node_in(tmp_path, tree)


def test_a_token_that_was_put_there_beforehand_shows_no_role(tmp_path):
    with pytest.raises(UnknownRoleError, match="has never run"):
        node_in(tmp_path, {**RKE2, "/etc/rancher/rke2/config.yaml": "token: pw"})

    assert existing_node(Machine(str(tmp_path)), None) is None


@pytest.mark.parametrize(("lines", "ends_pods"), [("KillMode=process", False), ("KillMode=mixed", True), ("", True)])
def test_a_unit_shows_whether_its_stop_ends_the_pods(tmp_path, lines, ends_pods):
    service = f"[Service]\nExecStart=/usr/local/bin/k3s server\n{lines}\n"

    assert node_in(tmp_path, {UNIT: service}).launch.stop_ends_pods == ends_pods
