"""Flags as kubectl and `k3s token` take them, and what people give in place of a token or a CA file."""

import base64
import json
import shlex

import pytest
import yaml
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli import rotate
from lab.standin import pki
from support.cli import cli
from support.https_servers import https_server

GIVEN = "abcdef.0123456789abcdef"
SECRET = {
    "type": "bootstrap.kubernetes.io/token",
    "metadata": {"name": "bootstrap-token-abcdef"},
    "data": {"token-id": "YWJjZGVm", "token-secret": base64.b64encode(GIVEN[7:].encode()).decode()},
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    def answer(request):
        path = request.path.partition("?")[0]
        if path.endswith("kube-root-ca.crt"):
            return 200, {"data": {"ca.crt": running.ca[0].decode()}}
        if path.endswith("reviews"):
            return 201, {"status": {"userInfo": {"username": "someone"}}}
        if request.command != "GET":
            return (404 if path.endswith("gone00") else 200), {}
        if path.endswith(("/secrets", "/nodes")):
            return 200, {"metadata": {}, "items": running.nodes if path.endswith("/nodes") else [SECRET]}
        return (200, SECRET) if path.endswith("abcdef") else (404, {})

    with https_server(answer) as running:
        cluster = {"server": running.url, "certificate-authority-data": base64.b64encode(running.ca[0]).decode()}
        names = ("usual", "x", "list")
        config = {
            "current-context": "usual",
            "clusters": [{"name": "c", "cluster": cluster}],
            "users": [{"name": name, "user": {"token": f"of-{name}"}} for name in names],
            "contexts": [{"name": name, "context": {"cluster": "c", "user": name}} for name in names],
        }
        running.kubeconfig = tmp_path_factory.mktemp("flags") / "config"
        running.kubeconfig.write_text(json.dumps(config))
        yield running


@pytest.fixture
def run(server):
    server.nodes = [node(2, "True")]

    def call(line):
        server.requests.clear()
        done = cli(*shlex.split(line), env={"KUBECONFIG": str(server.kubeconfig)})
        done.users = {request.headers["Authorization"] for request in server.requests}
        done.writes = [request for request in server.requests if request.command != "GET"]
        return done

    return call


@pytest.fixture
def playbook_options(monkeypatch):
    def call(line):
        seen = []
        monkeypatch.setattr(rotate, "run_playbook", lambda name, options, *_, **__: seen.append(options))
        assert cli(*shlex.split(line)).status == 0
        return seen[0]

    return call


@pytest.mark.parametrize(
    ("line", "user"),
    [
        ("--context x list", "x"),
        ("--context=x -v 2 list -o name", "x"),
        ("--context list list", "list"),
        ("--context list whoami", "list"),
        ("--context usual list --context x", "x"),
        ("-n kube-system --user x --cache-dir /none --debug list --vmodule=a=1", "x"),
        ("--context x cluster-info publish", "x"),
        ("cluster-info --context x publish", "x"),
        ("--insecure-skip-tls-verify=false -context x delete abcdef", "x"),
    ],
)
def test_global_flags_stand_anywhere(run, line, user):
    done = run(line)

    assert (done.status, done.users) == (0, {f"Bearer of-{user}"})


def test_a_context_is_ignored_only_where_no_cluster_is_meant(run, tmp_path):
    assert len(run("--context x generate").out) == 24
    assert run("--context x version").out == run("--version").out
    assert "--ttl" in run("--context x help create").out

    done = run(f"--context x node set-token s3cret --root {tmp_path}")

    assert done.status == 2
    assert "--context does not apply" in done.err


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("--context x li", "list :4"),
        ("--cont", "--context :4"),
        ("--kubeconfig ''", ":0"),
        ("--context x list -output w", "wide :4"),
        ("--context x node s", "show set-token :4"),
        ("create --dry-run=c", "--dry-run=client :4"),
        ("--context x delete --dry-run a", "abcdef :4"),
    ],
)
def test_completion_reads_flags_alike(run, line, offered):
    assert run(f"__complete {line}").out.split() == offered.split()


@pytest.mark.parametrize(
    ("flag", "queries"),
    [("=client", []), ("=server", ["dryRun=All"]), ("", ["dryRun=All"]), ("=none", [""]), ("=false", [""])],
)
def test_dry_runs_of_create(run, flag, queries):
    done = run(f"create --dry-run{flag} {GIVEN}")

    assert (done.status, [each.path.partition("?")[2] for each in done.writes]) == (0, queries)


def test_dry_runs_of_the_others(run, playbook_options):
    for how, dry in {"client": True, "server": True, "true": True, "none": False}.items():
        sent = [each.path.partition("?")[2] for each in run(f"delete --dry-run={how} abcdef").writes]
        assert sent == {"server": ["dryRun=All"], "none": [""]}.get(how, [])
        assert playbook_options(f"sync -i hosts --dry-run={how}").check is dry
    assert playbook_options("rotate -i hosts --check --dry-run=none").check
    assert not playbook_options("rotate -i hosts --agent -agent=false").k3stoken_rotate


@pytest.mark.parametrize(
    ("flags", "level"),
    [("", 0), ("-v 2", 2), ("-v=2", 2), ("--v=6", 6), ("--v 4", 4), ("-v9", 9), ("-v", 1), ("-vvv", 3), ("-Kvv -v", 3)],
)
def test_verbosity(playbook_options, flags, level):
    assert playbook_options(f"{flags} sync -i hosts").verbosity == level
    assert playbook_options(f"sync {flags} -ihosts").verbosity == level


def test_output_flags(run):
    assert run("list --no-headers").out.split()[0] == "abcdef"
    assert run("list --no-headers=false").out.split()[0] == "TOKEN"
    assert [line.split()[1] for line in run("audit --no-headers").out.splitlines()] == ["bootstrap-never-expires"]
    assert yaml.safe_load(run("audit -o yaml").out) == json.loads(run("audit --o=JSON").out)
    done = run("delete gone00 --ignore-not-found abcdef -v 123456 -o name")
    assert (done.status, done.out) == (0, "abcdef\n123456\n")


@pytest.mark.parametrize(
    ("flags", "description"),
    [
        ("-ttl 0 -description=foo -usages signing -groups=system:bootstrappers:a", "foo"),
        ("-ttl=0 -description 'a=b c' --usages=signing --d /none -groups system:bootstrappers:a", "a=b c"),
        ("--ttl 1h -ttl 0 --description -x- -usages=signing -data-dir=/none --groups system:bootstrappers:a", "-x-"),
    ],
)
def test_gos_spellings(run, server, flags, description):
    done = run(f"create -kubeconfig {server.kubeconfig} {flags} -- {GIVEN}")

    data = {key: base64.b64decode(value).decode() for key, value in json.loads(done.writes[0].body)["data"].items()}
    assert data == {
        "token-id": "abcdef",
        "token-secret": GIVEN[7:],
        "description": description,
        "usage-bootstrap-signing": "true",
        "auth-extra-groups": "system:bootstrappers:a",
    }


def test_gos_spellings_of_rotate(monkeypatch):
    sent = []
    monkeypatch.setattr(rotate, "_send", lambda options, _, new: sent.extend([options.server, options.token, new]))

    cli("rotate", "-server", "https://s1.test", "--t", "-old", "-new-token=new=", "-data-dir", "/none")

    assert sent == ["https://s1.test", "-old", "new="]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("create -descripton=s3cret", "the nearest is --description"),
        ("list -description s3cret", "unknown option"),
        ("create --description=--", "needs a value"),
        ("create --dry-run=s3cret", "client, server or none"),
        ("create -v=s3cret", "takes a number"),
        ("list --no-headers=s3cret", "true or false"),
        ("rotate -i hosts --new-token --check", "--new-token needs a value"),
        ("inspect -xs3cret", "unknown option"),
        ("--tokn s3cret list", "unknown option --tokn"),
        ("s3cret list", "not a command"),
        ("node s3cret", "show, set-token"),
        (f"inspect --token-file K10{'a' * 64}::server:s3cret", "looks like a token"),
        ("ca-hash s3cret.0123456789abcdef", "looks like a token"),
    ],
)
def test_a_slip_is_named_and_no_token_is_repeated(run, line, cause):
    done = run(line)

    assert (bool(done.status), done.out, done.users) == (True, "", set())
    assert cause in done.err
    assert "s3cret" not in done.err


@pytest.mark.parametrize("command", ["create", "whoami", "delete", "verify", "cluster-info verify"])
def test_token_flag_stays_a_bearer_token_and_says_so(run, command):
    done = run(f"{command} --token {GIVEN}")

    assert done.users == ({f"Bearer {GIVEN}"} if command in ("create", "whoami") else set())
    assert "a bearer token" in done.err
    assert GIVEN[7:] not in done.err + done.out


def test_a_plain_bearer_token_gets_no_warning(run):
    assert not run("create --token eyJhbGc.e30.c2ln").err + run(f"create {GIVEN} --token x").err
    assert not run("list --token x").err
    assert "a bearer token" in run(f"list --token K10{'a' * 64}::server:x").err


def node(number, ready, spec=None, **metadata):
    conditions = [{"type": "Ready", "status": ready}] if ready else []
    status = {"conditions": conditions, "addresses": [{"type": "InternalIP", "address": f"127.0.0.{number}"}]}
    return {"metadata": {"name": f"s{number}", **metadata}, "spec": spec or {}, "status": status}


@pytest.mark.parametrize(
    ("first", "second", "warned"),
    [
        (node(2, "False"), node(3, "True"), False),
        (node(2, "Unknown"), node(3, "True"), False),
        (node(2, None), node(3, "True"), False),
        (node(2, "True", {"unschedulable": True}), node(3, "True"), False),
        (node(2, "True", deletionTimestamp="2026-01-01T00:00:00Z"), node(3, "True"), False),
        (node(2, "Unknown"), node(3, "False"), True),
    ],
)
def test_the_fittest_server_is_named(run, server, first, second, warned):
    server.nodes = [first, second]
    url = f"https://127.0.0.3:{server.port}"

    for shown in ("--print-join-command", "--print config"):
        done = run(f"create {shown}")
        assert (url in done.out, "no server is Ready" in done.err) == (True, warned)
    assert url in run("cluster-info publish").writes[0].body.decode()


@pytest.mark.parametrize(
    "command", ["inspect", "verify", "whoami", "node set-token --root .", "rotate --root . --new-token"]
)
@pytest.mark.parametrize("path", ["{}/token", "token", "./gone", "~/token", "{}/gone/server/token", "keys/gone"])
def test_a_path_is_not_taken_for_a_token(run, tmp_path, monkeypatch, command, path):
    (tmp_path / "token").write_text("s3cret\n")
    (tmp_path / "keys").mkdir()
    monkeypatch.chdir(tmp_path)

    done = run(f"{command} {path.format(tmp_path)}")

    assert (done.status, done.out, done.users) == (2, "", set())
    assert "--token-file" in done.err


def test_a_password_may_have_slashes_and_more_than_a_token_is_pointed_out():
    for password in ("/Zm9vYmFy", "/Zm9v/YmFy", "//Zm9v", "Zm9v/YmFy"):
        done = cli("inspect", password)
        assert (done.status, done.err) == (0, "")
    for text in ("s3cret\r", "token: s3cret", "K3S_TOKEN=s3cret", "'s3cret'", "\ufeffs3cret"):
        assert "warning" in cli("inspect", text).err


@pytest.mark.parametrize(
    "spoil",
    [
        bytes.rstrip,
        lambda pem: pem + b"\n",
        lambda pem: b"$ cat server-ca.crt\n" + pem,
        lambda pem: pem.replace(b"\n", b"\n  "),
        lambda pem: pem.replace(b"\n", b"\r\n"),
        lambda pem: b"\xef\xbb\xbf" + pem,
    ],
)
def test_a_pasted_ca_gets_a_warning_with_the_servers_hash(spoil):
    pem = pki.issue("ca", ca=True)[0]
    whole = cli("ca-hash", "-", stdin=pem)

    assert not whole.err
    assert f"its hash is {whole.out.strip()}" in cli("ca-hash", "-", stdin=spoil(pem)).err
