"""Each way to authenticate, checked by what arrives: directly, and through a proxy on the kubernetes client."""

import base64
import contextlib
import json
import sys
import time
import urllib.parse

import pytest
import yaml
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.kube.config import KubeOptions
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.kube.connect import Connection
from ansible_collections.k3stoken.fleet.plugins.module_utils._distribution import Distribution
from ansible_collections.k3stoken.fleet.plugins.module_utils._proxy_settings import proxy_from
from ansible_collections.k3stoken.fleet.plugins.plugin_utils import _local_commands
from lab.standin import pki
from support.cli import cli
from support.frontends import REPO
from support.https_servers import https_server
from support.node_trees import plant
from support.proxies import tunnel

CA = pki.issue("cluster", ca=True)
ALICE = pki.issue("alice", CA)
EXEC = "client.authentication.k8s.io/v1"


def encoded(data):
    return base64.b64encode(data).decode()


def page(*ids, onward=""):
    items = [{"metadata": {"name": f"bootstrap-token-{each}"}} for each in ids]
    return 200, {"metadata": {"continue": onward}, "items": items}


class Bench:
    def __init__(self, folder, server, proxy):
        self.folder, self.server, self.proxy = folder, server, proxy
        self.path = folder / "config"

    def document(self, user=None, **cluster):
        cluster = {"server": self.server.url, "certificate-authority-data": encoded(CA[0]), **cluster}
        return {
            "current-context": "main",
            "contexts": [{"name": "main", "context": {"cluster": "c", "user": "u"}}],
            "clusters": [
                {"name": "c", "cluster": {**cluster, **({"proxy-url": self.proxy.url} if self.proxy else {})}}
            ],
            "users": [{"name": "u", "user": user or {"token": "s3cret"}}],
        }

    def list(self, *arguments, user=None, **cluster):
        self.path.write_text(yaml.safe_dump(self.document(user, **cluster)))
        return cli("list", "--kubeconfig", self.path, *arguments)

    def arrived(self, done):
        assert done.status == 0, done.err
        assert not self.proxy or self.proxy.asked
        return self.server.requests[-1]


@pytest.fixture
def replies():
    return []


@pytest.fixture(params=["plain", "kubernetes"])
def bench(request, tmp_path, replies):
    with (
        https_server(lambda _: replies.pop(0) if replies else page(), CA, ["127.0.0.1", "k3s.test"]) as server,
        tunnel() as proxy,
    ):
        yield Bench(tmp_path, server, proxy if request.param == "kubernetes" else None)


def test_certificate_inline_and_in_files(bench):
    pki.save(bench.folder / "alice", ALICE)
    inline = {"client-certificate-data": encoded(ALICE[0]), "client-key-data": encoded(ALICE[1])}
    for user in (inline, {"client-certificate": "alice.crt", "client-key": "alice.key"}):
        request = bench.arrived(bench.list(user=user))
        assert (request.certificate_name, request.headers["Authorization"]) == ("alice", None)


@pytest.mark.parametrize(
    ("user", "arguments", "header"),
    [
        ({"token": "abc"}, [], "Bearer abc"),
        ({"tokenFile": "token", "token": "stale"}, [], "Bearer from-file"),
        ({"username": "bob", "password": "pä:ss"}, [], "Basic Ym9iOnDDpDpzcw=="),
        ({"username": "bob", "password": "x"}, ["--token", "flag"], "Bearer flag"),
    ],
)
def test_tokens_and_passwords(bench, user, arguments, header):
    (bench.folder / "token").write_text("from-file\r\n", "utf-16")

    assert bench.arrived(bench.list(*arguments, user=user)).headers["Authorization"] == header


def test_impersonation(bench):
    headers = bench.arrived(bench.list("--as", "bob", "--as-group", "a", "--as-group", "b")).headers

    assert (headers["Impersonate-User"], headers.get_all("Impersonate-Group")) == ("bob", ["a", "b"])
    assert "control characters" in bench.list("--as", "bob\r\nX: y").err


def plugin(bench, status, ending="", **more):
    script = bench.folder / "login"
    script.write_text(
        f"#!{sys.executable}\nimport json, os, sys\n"
        f"open({str(bench.folder / 'seen')!r}, 'w').write(json.dumps([sys.argv[1:], dict(os.environ)]))\n"
        f"print({json.dumps({'apiVersion': EXEC, 'kind': 'ExecCredential', 'status': status})!r})\n{ending}"
    )
    script.chmod(0o700)
    return {"exec": {"apiVersion": EXEC, "command": "./login", **more}}


def test_exec_plugins(bench):
    user = plugin(bench, {"token": "made"}, args=["$x"], env=[{"name": "A", "value": "b"}], provideClusterInfo=True)
    assert bench.arrived(bench.list(user=user)).headers["Authorization"] == "Bearer made"
    arguments, variables = json.loads((bench.folder / "seen").read_text())
    assert (arguments, variables["A"]) == (["$x"], "b")
    assert json.loads(variables["KUBERNETES_EXEC_INFO"])["spec"]["cluster"]["server"] == bench.server.url

    user = plugin(bench, {"clientCertificateData": ALICE[0].decode(), "clientKeyData": ALICE[1].decode()})
    assert bench.arrived(bench.list(user=user)).certificate_name == "alice"


@pytest.mark.parametrize(
    ("status", "more", "cause"),
    [
        ({"token": "x"}, {"ending": "sys.exit(3)"}, "ended with status 3"),
        ({}, {}, "gave no ExecCredential"),
        ({}, {"command": "./gone", "installHint": "Ask for it."}, "was not found. Ask for it."),
        ({}, {"interactiveMode": "Always"}, "needs a terminal"),
    ],
)
def test_a_failing_plugin_sends_nothing(bench, status, more, cause):
    assert cause in bench.list(user=plugin(bench, status, **more)).err
    assert not bench.server.requests


def test_our_own_credential_command_as_the_plugin(bench):
    (bench.folder / "t").write_text(
        json.dumps({"token": f"K10{'0' * 64}::abcdef.0123456789abcdef", "expires": "2099-01-01T09:00:00+09:00"})
    )
    arguments = ["credential", "--token-file", str(bench.folder / "t")]
    user = {
        "exec": {
            "apiVersion": f"{EXEC}beta1",
            "command": sys.executable,
            "args": [str(REPO / "kubectl-k3stoken"), *arguments],
        }
    }

    assert bench.arrived(bench.list(user=user)).headers["Authorization"] == "Bearer abcdef.0123456789abcdef"
    assert json.loads(cli(*arguments).out)["status"]["expirationTimestamp"] == "2099-01-01T00:00:00Z"
    assert "expired" in cli(*arguments, "--expires", "2001-01-01T00:00:00Z").err


def jwt(seconds):
    return f"e30.{encoded(json.dumps({'exp': int(time.time()) + seconds}).encode()).rstrip('=')}.sig"


def test_oidc_is_refreshed_once_and_saved(bench):
    fresh = jwt(3600)

    def provider(request):
        answer = (
            {"id_token": fresh, "refresh_token": "next", "access_token": "unused"}
            if request.command == "POST"
            else {"token_endpoint": f"{idp.url}/token"}
        )
        return 200, answer

    with https_server(provider) as idp:
        config = {
            "idp-issuer-url": idp.url,
            "client-id": "k",
            "client-secret": "s",
            "id-token": jwt(-5),
            "refresh-token": "first",
        }
        user = {"auth-provider": {"name": "oidc", "config": config}}
        assert "not signed" in bench.list(user=user).err
        assert not idp.requests

        config["idp-certificate-authority-data"] = encoded(idp.ca[0])
        assert bench.arrived(bench.list(user=user)).headers["Authorization"] == f"Bearer {fresh}"
        assert bench.arrived(cli("list", "--kubeconfig", bench.path)).headers["Authorization"] == f"Bearer {fresh}"

    _, refresh = idp.requests
    assert urllib.parse.parse_qs(refresh.body.decode())["refresh_token"] == ["first"]
    assert refresh.headers["Authorization"] == "Basic azpz"
    assert "refresh-token: next" in bench.path.read_text()
    assert bench.path.stat().st_mode & 0o077 == 0


def test_merged_files_the_first_wins_and_context_overrides(bench):
    first = {"current-context": "other", "users": [{"name": "v", "user": {"tokenFile": "t"}}]}
    second = bench.document()
    second["contexts"].append({"name": "other", "context": {"cluster": "c", "user": "v"}})
    second["users"].append({"name": "v", "user": {"token": "second"}})
    plant(bench.folder, {"a/config": json.dumps(first), "a/t": "first", "b/config": json.dumps(second)})
    env = {"KUBECONFIG": ":".join(f"{bench.folder}/{name}/config" for name in ("gone", "a", "b"))}

    assert bench.arrived(cli("list", env=env)).headers["Authorization"] == "Bearer first"
    assert bench.arrived(cli("list", "--context", "main", env=env)).headers["Authorization"] == "Bearer s3cret"
    assert "no context named 'x'" in cli("list", "--context", "x", env=env).err


@pytest.mark.filterwarnings("ignore:Unverified HTTPS")
def test_tls_server_name_and_other_cas(bench):
    assert bench.list(**{"tls-server-name": "k3s.test"}).status == 0
    assert "does not have the name" in bench.list(**{"tls-server-name": "other.test"}).err
    stranger = {"certificate-authority-data": encoded(pki.issue("stranger", ca=True)[0])}
    assert "not signed" in bench.list(**stranger).err
    assert len(bench.server.requests) == 1
    assert bench.list("--insecure-skip-tls-verify", **stranger).status == 0


def test_ipv6(bench):
    with contextlib.ExitStack() as stack:
        try:
            bench.server = stack.enter_context(https_server(lambda _: page(), CA, ["::1"], "::1"))
        except OSError:
            pytest.skip("this machine has no IPv6 loopback")
        assert bench.arrived(bench.list()).headers["Host"] == f"[::1]:{bench.server.port}"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_kubeconfigs_as_editors_save_them(bench, encoding):
    bench.path.write_bytes(("\n" + yaml.safe_dump(bench.document())).replace("\n", " \t\r\n").encode(encoding))

    assert bench.arrived(cli("list", "--kubeconfig", bench.path)).headers["Authorization"] == "Bearer s3cret"


def test_falls_back_on_the_distributions_own_kubeconfig(bench):
    plant(bench.folder, {"/etc/rancher/rke2/rke2.yaml": json.dumps(bench.document())})

    assert (
        bench.arrived(cli("list", "--root", bench.folder, env={"HOME": str(bench.folder)})).headers["Authorization"]
        == "Bearer s3cret"
    )


def test_in_cluster(bench):
    account = "/var/run/secrets/kubernetes.io/serviceaccount"
    plant(bench.folder, {f"{account}/token": "pod\n", f"{account}/ca.crt": CA[0]})
    env = {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "KUBERNETES_SERVICE_PORT": str(bench.server.port)}
    if bench.proxy:
        env.update(KUBERNETES_SERVICE_HOST="k3s.test", HTTPS_PROXY=bench.proxy.url.replace("//", "//u:p%40@"))

    assert bench.arrived(cli("list", "--root", bench.folder, env=env)).headers["Authorization"] == "Bearer pod"
    assert not bench.proxy or "Proxy-Authorization: Basic dTpwQA==" in bench.proxy.asked[0]


@pytest.mark.parametrize(
    ("host", "no_proxy", "direct"),
    [
        ("a.test", "", False),
        ("localhost", "", True),
        ("a.test", "*", True),
        ("a.test", "b, A.test", True),
        ("x.a.test", "a.test", True),
        ("xa.test", "a.test", False),
        ("a.test", ".a.test", False),
        ("x.a.test", "*.a.test", True),
        ("a.test", "a.test:443", False),
        ("a.test", "a.test:6443", True),
        ("192.0.2.7", "192.0.2.0/24", True),
        ("[2001:db8::1]", "2001:db8::/32", True),
        ("[2001:db8::1]", "[2001:db8::1]:6443", True),
    ],
)
def test_no_proxy_as_in_go(host, no_proxy, direct):
    assert (
        proxy_from({"https_proxy": "p", "NO_PROXY": no_proxy}, host.strip("[]"), 6443, secure=True) is None
    ) is direct


def test_paging_through_a_busy_server_and_an_expired_continue_token(bench, replies, monkeypatch):
    waits = []
    monkeypatch.setattr(Clock, "sleep", lambda _, seconds: waits.append(seconds))
    replies += [
        page("stale1", onward="1"),
        (410, {}),
        (429, b"", {"Retry-After": "7"}),
        page("first1", onward="2"),
        page("second"),
    ]

    assert bench.list("-o", "name").out == "first1\nsecond\n"
    assert waits == [7]
    assert bench.server.requests[-1].path.endswith("continue=2")


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ((401, {"message": "Unauthorized"}), "credentials were refused"),
        ((403, {"message": "no \x1b[2J"}), "403: no \\x1b[2J"),
        ((429, b"", {"Retry-After": "0"}), "overloaded"),
        ((410, {}), "410"),
        ((302, b"", {"Location": "/again"}), "302"),
        ((200, b"<html>"), "not JSON"),
        ((200, {"items": [1]}), "does not answer as a Kubernetes API"),
        (page(onward="same"), "does not answer as a Kubernetes API"),
        ((200, b"", {"Content-Length": 2**30}), "limit of 32 MiB"),
    ],
)
def test_failures_name_their_cause(bench, replies, reply, cause):
    replies += [reply] * 10

    done = bench.list()

    assert (done.status, done.out) == (1, "")
    assert cause in done.err


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "Is a directory"),
        (b"a: b\ntoken: s3cret: x", "line 2 is not valid YAML"),
        (b"[" * 5000, "not valid YAML"),
        (b"", "no current context"),
        (b"current-context: a\ncontexts: 1", "contexts has the wrong type"),
        (b" " * (9 << 20), "larger than the limit"),
    ],
    ids=lambda value: (value or "")[:12],
)
def test_bad_kubeconfigs(tmp_path, content, cause):
    path = plant(tmp_path, {"config": content}) / "config" if content is not None else tmp_path

    done = cli("list", "--kubeconfig", path)

    assert done.status == 1
    assert cause in done.err
    assert "s3cret" not in done.err


def test_a_write_is_followed_only_where_it_stays_a_write(bench, replies):
    bench.list()
    api = Connection(KubeOptions(str(bench.path)), {}, None, Clock()).api
    replies += [(307, b"", {"Location": "/moved?a=b"}), (201, {}), (302, b"", {"Location": "/moved"})]

    assert [api.send("POST", "/x", {"a": 1}).status for _ in range(2)] == [201, 302]
    assert [(each.path, each.body) for each in bench.server.requests[2:]] == [
        ("/moved?a=b", b'{"a": 1}'),
        ("/x", b'{"a": 1}'),
    ]


def test_a_warning_is_shown_once_and_drives_no_terminal(bench, replies):
    replies += [(*page(onward=onward), {"Warning": '299 - "old \x1b[2J"'}) for onward in ("1", "")]

    assert bench.list("-o", "name").err == "warning: old \\x1b[2J\n"


@pytest.fixture
def direct(tmp_path):
    with https_server(lambda _: page(), CA, ["127.0.0.1", "k3s.test"]) as server:
        yield Bench(tmp_path, server, None)


def test_a_proxy_that_refuses_is_named_and_its_password_is_not(direct):
    with tunnel(login="another") as proxy:
        error = direct.list(**{"proxy-url": proxy.url.replace("//", "//u:s3cret@")}).err

    assert "407 Proxy Authentication Required" in error
    assert "s3cret" not in error


def test_a_socks_proxy_looks_the_name_up(direct):
    with tunnel("socks5") as proxy:
        done = direct.list(
            server=f"https://localhost:{direct.server.port}", **{"proxy-url": proxy.url, "tls-server-name": "k3s.test"}
        )

    assert (done.status, proxy.asked) == (0, [f"CONNECT localhost:{direct.server.port}"])


@pytest.mark.parametrize(
    ("reply", "cause"),
    [(None, "no answer in 0.3 s"), ((500, {}), "no new OIDC token"), ((200, b"<html>"), "Log in")],
)
def test_a_failing_identity_provider_sends_nothing(direct, reply, cause):
    with https_server(lambda _: reply or time.sleep(2), CA) as idp:
        config = {"idp-issuer-url": idp.url, "client-id": "k", "refresh-token": "r", "id-token": jwt(-5)}
        config["idp-certificate-authority-data"] = encoded(CA[0])
        flags = [] if reply else ["--request-timeout=300ms"]
        assert cause in direct.list(*flags, user={"auth-provider": {"name": "oidc", "config": config}}).err

    assert not direct.server.requests


ALIASES = "a0: &a0 {k: v}\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(11))
MERGES = "a0: &a0 {k: v}\n" + "".join(f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}, *a{n}]}}\n" for n in range(11))
CHAIN = "a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(1200))


@pytest.mark.parametrize(
    ("before", "user", "cause"),
    [
        pytest.param(ALIASES, "as: a, as-groups: *a11", "aliases stand for too much", id="aliases"),
        pytest.param(MERGES, "<<: *a11", "aliases stand for too much", id="merges"),
        pytest.param(CHAIN, "as: a, as-groups: [*a1200]", "aliases stand for too much", id="chain"),
        ("", "as: a, as-groups: &a [*a]", "not valid YAML"),
        ("", "as: a, as-user-extra: {k: [{}]}", "k has the wrong type"),
        pytest.param("", f"token: !!int {'9' * 5000}", "not valid YAML", id="digits"),
        ("", "token: !!timestamp x", "not valid YAML"),
        ("", "token: !!bool x", "not valid YAML"),
        ("", 'tokenFile: "a\\0"', "no character"),
        ("", 'username: "\\ud800"', "no character"),
    ],
)
def test_outlandish_kubeconfigs(direct, before, user, cause):
    text = yaml.safe_dump(direct.document()).replace("token: s3cret", f"{{{user}}}")
    direct.path.write_text(before + text)

    assert cause in cli("list", "--kubeconfig", direct.path).err
    assert not direct.server.requests


@pytest.mark.parametrize("digits", ["9" * 5000, "0x" + "f" * 5000, "010", "1_0", "1.10", "+1"], ids=lambda d: d[:4])
def test_a_number_stays_as_it_was_typed(direct, digits):
    direct.path.write_text(yaml.safe_dump(direct.document()).replace("s3cret", digits))

    assert direct.arrived(cli("list", "--kubeconfig", direct.path)).headers["Authorization"] == f"Bearer {digits}"


@pytest.mark.parametrize("limit", ["9" * 5000, "9" * 18, "2000000h"], ids=len)
def test_a_vast_timeout_is_no_crash(direct, limit):
    done = direct.list("--request-timeout", limit)

    assert done.status == 0 or "duration" in done.err


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("yes | head -c 50000000", "printed more than 1 MiB"),
        ("yes [ | head -n 100000", "gave no ExecCredential"),
        ("yes 9 | head -n 5000 | tr -d '\\n'", "gave no ExecCredential"),
    ],
)
def test_outlandish_plugins(direct, script, cause):
    assert cause in direct.list(user={"exec": {"apiVersion": EXEC, "command": "sh", "args": ["-c", script]}}).err


@pytest.mark.parametrize("script", ["exec sleep 30", "exec sleep 30 >&-"])
def test_a_plugin_that_hangs_is_ended(direct, script, monkeypatch):
    monkeypatch.setattr(_local_commands, "_PLUGIN_TIMEOUT", 0.1)

    assert "too long" in direct.list(user={"exec": {"apiVersion": EXEC, "command": "sh", "args": ["-c", script]}}).err


@pytest.fixture
def on_a_server(direct):
    """Its ~/.kube/config is another cluster's."""
    with https_server(lambda _: page()) as other:
        theirs = direct.document(server=other.url, **{"certificate-authority-data": encoded(other.ca[0])})
        plant(direct.folder, {"home/.kube/config": json.dumps(theirs), "k3s/var/lib/rancher/k3s/server/token": "t"})
        for name in ("k3s", "rke2"):
            plant(direct.folder / name, {f"/etc/rancher/{name}/{name}.yaml": json.dumps(direct.document())})
        plant(direct.folder, {"bare/var/lib/rancher/k3s/server/token": "t"})

        def run(flags, **env):
            env = {name: value.format(direct.folder) for name, value in {"HOME": "{}/home", **env}.items()}
            done = cli("list", "-o", "name", *flags.replace("{}", str(direct.folder)).split(), env=env)
            return len(direct.server.requests), len(other.requests), done.err.partition(":")[0]

        yield run


@pytest.mark.parametrize(
    ("flags", "env", "here_there_and_said"),
    [
        ("--root {}/k3s", {}, (1, 0, "")),
        ("--root {}/rke2", {}, (1, 0, "")),
        ("-d {}/k3s/var/lib/rancher/k3s", {}, (1, 0, "")),
        ("--data-dir {}/rke2/var/lib/rancher/rke2/", {}, (1, 0, "")),
        ("-d /srv/k3s --root {}/k3s", {}, (1, 0, "")),
        ("--root {}/k3s", {"KUBECONFIG": "{}/home/.kube/config"}, (0, 1, "warning")),
        ("--root {}/k3s", {"KUBECONFIG": "{}/k3s/etc/rancher/k3s/k3s.yaml"}, (1, 0, "")),
        ("--root {}/k3s --kubeconfig {}/home/.kube/config", {}, (0, 1, "")),
        ("--root {}/k3s --context main", {}, (0, 1, "")),
        ("--root {}/home", {}, (0, 1, "warning")),
        ("-d {}/bare/var/lib/rancher/k3s", {}, (0, 0, "error")),
    ],
)
def test_a_data_dir_or_root_means_this_servers_cluster(on_a_server, flags, env, here_there_and_said):
    assert on_a_server(flags, **env) == here_there_and_said


def test_with_neither_a_server_warns_of_the_other_cluster(on_a_server, tmp_path, monkeypatch):
    monkeypatch.setattr(Distribution, "kubeconfig", f"{tmp_path}/k3s/etc/rancher/k3s/k3s.yaml")

    assert on_a_server("") == (0, 1, "warning")


def test_with_only_pyyaml_all_works_but_a_proxy(direct, monkeypatch):
    for name in {"kubernetes", "urllib3", "requests", *sys.modules}:
        if name.partition(".")[0] in ("kubernetes", "urllib3", "requests"):
            monkeypatch.setitem(sys.modules, name, None)
    config = {"idp-issuer-url": direct.server.url, "client-id": "k", "refresh-token": "r", "id-token": jwt(3600)}
    oidc = {"auth-provider": {"name": "oidc", "config": config}}

    assert [direct.list(user=user).status for user in (None, plugin(direct, {"token": "t"}), oidc)] == [0, 0, 0]
    fresh = jwt(60)
    with https_server(lambda _: (200, {"token_endpoint": f"{idp.url}/token", "id_token": fresh}), CA) as idp:
        config.update(
            {"id-token": jwt(-5), "idp-issuer-url": idp.url, "idp-certificate-authority-data": encoded(CA[0])}
        )
        assert direct.arrived(direct.list(user=oidc)).headers["Authorization"] == f"Bearer {fresh}"
    assert "needs Python's kubernetes package" in direct.list(**{"proxy-url": direct.server.url}).err
