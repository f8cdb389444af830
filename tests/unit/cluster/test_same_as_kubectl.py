"""The plugin and the real kubectl, given the same files and flags: what arrives, or that nothing does."""

import base64
import contextlib
import json
import re
import shlex
import subprocess
import types

import pytest
from lab.standin import pki
from support.cli import cli
from support.frontends import BIN, REPO
from support.https_servers import https_server
from support.proxies import tunnel

CA, STRANGER = pki.issue("cluster", ca=True), pki.issue("stranger", ca=True)
ALICE, BOB = pki.issue("alice", CA), pki.issue("bob", CA)
SECRETS = "/api/v1/namespaces/kube-system/secrets"
V1 = "client.authentication.k8s.io/v1"
# Its token tells how it was called. $ANSWER, $KIND and $STATUS make it misbehave.
LOGIN = """#!/bin/sh
printf %s "$KUBERNETES_EXEC_INFO" > "${0%/*}/told"
[ -n "$ANSWER" ] || ANSWER="{\\"token\\": \\"$(printf '%s|' "$@" "$A" "$(pwd)" | base64 | tr -d '\\n')\\"}"
printf '{"apiVersion": "%s", "kind": "%s", "status": %s}' "${VERSION:-@V1@}" "${KIND:-ExecCredential}" "$ANSWER"
exit "${STATUS:-0}"
""".replace("@V1@", V1)
TRUSTING = "server: '@ONE@', certificate-authority-data: @CA@"
CERTIFICATE = "client-certificate-data: @ALICE@, client-key-data: @ALICE_KEY@"
OIDC = "auth-provider: {name: oidc, config: {client-id: k, idp-issuer-url: '@ONE@/idp', %s}}"
REFRESH = "refresh-token: r, idp-certificate-authority: '@HERE@/ca.crt'"
PLAIN = """apiVersion: v1
clusters:
- cluster:
    certificate-authority-data: @CA@
    server: @ONE@
  name: default
contexts:
- context:
    cluster: default
    user: default
  name: default
current-context: default
kind: Config
preferences: {}
users:
- name: default
  user:
    client-certificate-data: @ALICE@
    client-key-data: @ALICE_KEY@
"""


def encoded(data):
    return base64.b64encode(data).decode()


def jwt(expiry):
    return f"e30.{encoded(json.dumps({'exp': expiry}).encode()).rstrip('=')}.sig"


def config(user="token: t", cluster=TRUSTING, current="main", context="cluster: c, user: u"):
    return (
        f"current-context: {current}\n"
        f"contexts: [{{name: main, context: {{{context}}}}}, {{name: other, context: {{cluster: d, user: v}}}}]\n"
        f"clusters:\n- {{name: c, cluster: {{{cluster}}}}}\n"
        "- {name: d, cluster: {server: '@TWO@', certificate-authority-data: @CA@}}\n"
        f"users:\n- {{name: v, user: {{token: of-v}}}}\n- {{name: u, user: {{{user}}}}}\n"
    )


def login(more="", version=V1, mode="interactiveMode: Never, ", **variables):
    env = json.dumps([{"name": name, "value": value} for name, value in variables.items()])
    return f"exec: {{command: ./login, apiVersion: {version}, {mode}{f'env: {env}, ' if variables else ''}{more}}}"


def case(flags="", *, text=None, files=None, env=None, replies=(), **parts):
    files = {"kube/config": text or config(**parts), **(files or {})}
    return types.SimpleNamespace(flags=flags, files=files, env=env or {}, replies=replies)


def through(proxy, server="@ONE@"):
    return case(cluster=f"server: '{server}', certificate-authority-data: @CA@, proxy-url: '{proxy}'")


TWO_FILES = {"KUBECONFIG": "@HERE@/gone::@HERE@/kube/config:@HERE@/second"}
ACCEPTED = {
    "k3s's own file": case(text=PLAIN),
    "a plain token file": case(text=PLAIN.partition("    client-cert")[0] + "    token: abc\n"),
    "a plain file with flags": case("--as bob --token x -s @TWO@", text=PLAIN),
    "the home folder": case(files={".kube/config": config("token: home")}, env={"KUBECONFIG": ""}),
    "--kubeconfig over KUBECONFIG": case("--kubeconfig second", files={"second": config("token: second")}),
    "a colon in --kubeconfig": case("--kubeconfig a:b", files={"a:b": config("token: colon")}),
    "the first file wins": case(files={"second": config("token: second", current="other")}, env=TWO_FILES),
    "an empty first file": case(text="\n", files={"second": config(current="other")}, env=TWO_FILES),
    "an empty current-context": case(current="''", files={"second": config(current="other")}, env=TWO_FILES),
    "users are not blended": case(user=CERTIFICATE, files={"second": config("token: x, as: bob")}, env=TWO_FILES),
    "paths follow their file": case(
        text="users: [{name: u, user: {tokenFile: token}}]", files={"second": config()}, env=TWO_FILES
    ),
    "--context": case("--context other"),
    "--cluster": case("--cluster d"),
    "--user": case("--user v"),
    "no current-context": case("--cluster d --user u", current="''"),
    "empty flags": case("--context= --token= --server= --as= --certificate-authority=", user="token: t, as: bob"),
    "certificate files": case(user="client-certificate: ../bob.crt, client-key: ../bob.key"),
    "certificate flags": case("--client-certificate bob.crt --client-key bob.key", user=CERTIFICATE),
    "a certificate and a token": case(user=f"{CERTIFICATE}, token: t"),
    "a key alone": case(user="token: t, client-key-data: @ALICE_KEY@"),
    "a token and its file": case(user="token: stale, tokenFile: token"),
    "a token and a missing file": case(user="token: t, tokenFile: gone"),
    "--token": case("--token flag"),
    "a password": case(user="username: bob, password: 'pä:ss'"),
    "--password": case("--password new", user="username: bob, password: old"),
    "a CA file": case(cluster="server: '@ONE@', certificate-authority: ../ca.crt"),
    "insecure": case(cluster="server: '@ONE@', insecure-skip-tls-verify: yes"),
    "insecure by flag": case("--insecure-skip-tls-verify", cluster="server: '@ONE@', certificate-authority: gone"),
    "insecure=false": case("--insecure-skip-tls-verify=false", cluster="server: '@ONE@', insecure-skip-tls-verify: on"),
    "a CA by flag": case("--certificate-authority ca.crt", cluster="server: '@ONE@', insecure-skip-tls-verify: true"),
    "tls-server-name": case(cluster=f"{TRUSTING}, tls-server-name: k3s.test"),
    "--server drops tls-server-name": case("-s @TWO@", cluster=f"{TRUSTING}, tls-server-name: wrong.test"),
    "--server and --token": case("--server @TWO@ --token flag", user="token: t, as: bob"),
    "--server, --token, --context": case("--server @ONE@ --token flag --context other"),
    "--server and a certificate": case("-s @TWO@ --client-certificate bob.crt --client-key bob.key"),
    "flags alone": case("-s @TWO@ --token x --certificate-authority ca.crt", env={"KUBECONFIG": "@HERE@/gone"}),
    "flags for missing entries": case("-s @TWO@ --token x --insecure-skip-tls-verify", context="cluster: x, user: x"),
    "as": case(user="token: t, as: bob, as-uid: '7', as-groups: [a, b]"),
    "as-user-extra": case(user="token: t, as: bob, as-user-extra: {scopes: [a, b], 'acme.com/ä 5%': [c]}"),
    "--as and its kin": case("--as eve --as-uid 8 --as-group x --as-group y,z", user="token: t, as: b, as-groups: [a]"),
    "--as-user-extra": case(
        "--as-user-extra k=1 --as-user-extra k=a=b", user="token: t, as: bob, as-user-extra: {k: [old], l: [kept]}"
    ),
    "flags with no effect": case("-n default --cache-dir cache --disable-compression --request-timeout 20"),
    "a trailing ---": case(text=config() + "---\n"),
    "a second document": case(text="---\n" + config() + "---\n" + config("token: second")),
    "a broken second document": case(text=config() + "...\n---\na: [\n"),
    "a plain file and ---": case(text=PLAIN + "---\n# end\n"),
    "anchors": case(text="x: &base {token: shared, as: bob}\n" + config("<<: *base, as: eve")),
    "CRLF and a mark": case(text="\ufeff" + PLAIN.replace("\n", "\r\n")),
    "tabs": case(text=config("token:\tt")),
    "a repeated key": case(user="token: first, token: last"),
    "a token like a time": case(user="token: 12:30:45"),
    "a name like a date": case(user="token: t, as: 2026-01-02, as-groups: [1:2, =]"),
    "a long number elsewhere": case(text=config() + f"x: {'9' * 5000}\n"),
    "exec": case(user=login("args: [a, '$b', ' c ', '']", A=" x ")),
    "exec arguments as typed": case(user=login('args: [12:30, 1:2.5, 2026-01-02, 2026-01-02T03:04:05Z, "a\tb"]')),
    "exec variables as typed": case(user=login("env: [{name: A, value: 12:30}]")),
    "exec v1beta1": case(user=login(version=f"{V1}beta1", mode="", VERSION=f"{V1}beta1")),
    "exec gives a certificate": case(
        user=login(ANSWER=json.dumps({"clientCertificateData": BOB[0].decode(), "clientKeyData": BOB[1].decode()}))
    ),
    "exec is told the cluster": case(
        user=login("provideClusterInfo: true"),
        cluster=f"{TRUSTING}, extensions: [{{name: client.authentication.k8s.io/exec, extension: {{a: [1, 1.5]}}}}]",
    ),
    "exec and --token": case("--token flag", user=login(STATUS="1")),
    "exec and a certificate": case(user=f"{CERTIFICATE}, {login()}"),
    "OIDC": case(user=OIDC % f"id-token: {jwt(2**32)}"),
    "OIDC, expired": case(user=OIDC % f"id-token: {jwt(1)}, client-secret: s, {REFRESH}"),
    "OIDC, no token and no secret": case(user=OIDC % REFRESH),
    "OIDC and a token": case(user="token: t, " + OIDC % f"id-token: {jwt(2**32)}"),
    "an http proxy": through("@HTTP@"),
    "an https proxy": through("@HTTPS@"),
    "a SOCKS proxy": through("@SOCKS5@"),
    "a proxy with a login": through("http://u:p%40@@LOCKED@"),
    "--proxy-url": case("--proxy-url @HTTP@"),
    "HTTPS_PROXY spares the loopback": case(env={"HTTPS_PROXY": "@HTTP@"}),
    "warnings": case(replies=[(200, {"Warning": '299 - "old, \\"very\\"", 299 - "two"', "warning": '299 - "three"'})]),
    "a 307": case(replies=[(307, {"Location": f"/moved{SECRETS}"})]),
    "a 301 and a 308": case(replies=[(301, {"Location": f"/a{SECRETS}"}), (308, {"Location": f"@ONE@/b{SECRETS}"})]),
    "a 307 to another server": case(replies=[(307, {"Location": f"@TWO@{SECRETS}"})]),
    **{f"a {code}, Retry-After": case(replies=[(code, {"Retry-After": "0"})]) for code in (429, 500, 503, 504)},
}
REFUSED = {
    "a CA and insecure": case(cluster=f"{TRUSTING}, insecure-skip-tls-verify: true"),
    "a CA file and insecure": case(
        cluster="server: '@ONE@', certificate-authority: ../ca.crt, insecure-skip-tls-verify: true"
    ),
    "a CA and insecure by flags": case("--certificate-authority ca.crt --insecure-skip-tls-verify"),
    "insecure as text": case(cluster="server: '@ONE@', insecure-skip-tls-verify: 'true'"),
    "two CAs": case(cluster=f"{TRUSTING}, certificate-authority: ../ca.crt"),
    "another CA": case(cluster="server: '@ONE@', certificate-authority-data: @STRANGER@"),
    "no CA": case(cluster="server: '@ONE@'"),
    "another name": case("--tls-server-name wrong.test"),
    "two certificates": case(user=f"{CERTIFICATE}, client-certificate: ../bob.crt"),
    "a certificate with no key": case(user="client-certificate-data: @ALICE@"),
    "another's key": case("--client-key bob.key", user=CERTIFICATE),
    "a token and a password": case(user="token: t, username: a, password: b"),
    "a missing token file": case(user="tokenFile: gone"),
    "a missing --kubeconfig": case("--kubeconfig gone"),
    "an unknown context": case("--context x"),
    "an unknown context with flags": case("--context x -s @ONE@ --token t --certificate-authority ca.crt"),
    "an unknown current-context": case(current="x"),
    "an unknown cluster": case("--cluster x"),
    "an unknown user": case("--user x"),
    "one name twice": case(text=config() + "- {name: u, user: {token: again}}\n"),
    "another kind": case(text=config() + "kind: Pod\napiVersion: v1\n"),
    "groups with no user": case("--as-group a"),
    "a UID with no user": case(user="token: t, as-uid: '7'"),
    "extras with no user": case(user="token: t, as-user-extra: {a: [b]}"),
    "nested groups": case(user="token: t, as: bob, as-groups: [&a [x], [*a, *a]]"),
    "a switch as an argument": case(user=login("args: [yes]")),
    "exec fails": case(user=login(STATUS="3")),
    "exec gives nothing": case(user=login(ANSWER="{}")),
    "exec gives a number": case(user=login(ANSWER='{"token": 5}')),
    "exec gives another version": case(user=login(VERSION=f"{V1}beta1")),
    "exec gives another kind": case(user=login(KIND="Pod")),
    "exec v1alpha1": case(user=login(version=f"{V1}alpha1", VERSION=f"{V1}alpha1")),
    "exec needs a terminal": case(user=login(mode="interactiveMode: Always")),
    "exec in an unknown mode": case(user=login(mode="interactiveMode: Maybe")),
    "exec and OIDC": case(user=f"{login()}, " + OIDC % f"id-token: {jwt(2**32)}"),
    "OIDC, an unknown provider's CA": case(user=OIDC % f"id-token: {jwt(1)}, refresh-token: r"),
    "gcp": case(user="auth-provider: {name: gcp}"),
    "a 407": through("http://@LOCKED@"),
    "a proxy of no known kind": through("ftp://@LOCKED@"),
}
# The server is asked, and the command fails.
FAILING = {
    "a 500": case(replies=[(500, {})]),
    "a 403": case(replies=[(403, {"Retry-After": "0"})]),
    "--warnings-as-errors": case("--warnings-as-errors", replies=[(200, {"Warning": '299 - "old"'})]),
}
# Words of docs/plugin.md, the case, and whether ours and kubectl succeed.
ON_PURPOSE = {
    "an unquoted number": (case(user=login("args: [8080, 010]")), True, False),
    "no `interactiveMode`": (case(user=login(mode="")), True, False),
    "`--token` for a user with a password": (case("--token x", user="username: a, password: b"), True, False),
    "`--token` for a user with a `tokenFile`": (case("--token x", user="tokenFile: token"), True, True),
    "`--as-user-extra` with no `=`": (case("--as bob --as-user-extra k"), False, True),
    "a server with no scheme": (case("--server 127.0.0.1:@PORT@"), True, False),
    "a user with no credentials": (case(user=""), True, False),
    "a redirect to another server": (
        case("--insecure-skip-tls-verify", replies=[(307, {"Location": f"@TWO@{SECRETS}"})]),
        False,
        True,
    ),
}


@pytest.fixture(scope="module")
def world():
    replies, arrived = [], []

    def answer(request):
        path = request.path.partition("?")[0]
        if path.startswith("/idp"):
            tokens = {"id_token": jwt(2**33), "access_token": "a", "token_endpoint": f"{one.url}/idp/token"}
            return 200, tokens, {"Content-Type": "application/json"}
        who = [(k.lower(), v) for k, v in request.headers.items() if re.match("authorization|impersonate", k, re.I)]
        who.sort(key=lambda header: header[0])
        arrived.append((request.connection.getsockname()[1], path, request.certificate_name, who))
        status, headers = replies.pop(0) if replies else (200, {})
        return status, {"metadata": {}, "items": []}, headers

    with contextlib.ExitStack() as stack:
        one, two = (stack.enter_context(https_server(answer, CA, ["127.0.0.1", "k3s.test"])) for _ in range(2))
        proxies = {scheme.upper(): stack.enter_context(tunnel(scheme, CA)) for scheme in ("http", "https", "socks5")}
        proxies["LOCKED"] = stack.enter_context(tunnel(login="Basic dTpwQA=="))
        pems = {"CA": CA[0], "STRANGER": STRANGER[0], "ALICE": ALICE[0], "ALICE_KEY": ALICE[1]}
        words = {name: encoded(pem) for name, pem in pems.items()} | {name: p.url for name, p in proxies.items()}
        words |= {"ONE": one.url, "TWO": two.url, "PORT": str(one.port), "LOCKED": words["LOCKED"].partition("//")[2]}
        yield types.SimpleNamespace(words=words, replies=replies, arrived=arrived, proxies=proxies.values())


@pytest.fixture
def both(world, tmp_path, monkeypatch):
    def fill(text):
        return re.sub(r"@([A-Z_5]+)@", lambda name: {**world.words, "HERE": str(tmp_path)}[name[1]], text)

    def kubectl(*flags, env):
        # With no server named, it would try localhost:8080.
        env = {**env, "KUBERNETES_MASTER": world.words["TWO"]}
        command = [BIN / "kubectl", "get", "--raw", SECRETS, *flags]
        done = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=120)
        return types.SimpleNamespace(status=done.returncode, err=done.stderr)

    def outcome(run, given):
        told = tmp_path / "kube/told"
        files = {"kube/login": LOGIN, "kube/token": "from-file\n", "ca.crt": CA[0].decode(), **given.files}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(fill(text), "utf-8")
        (tmp_path / "kube/login").chmod(0o700)
        told.write_text("null")
        for notes in (world.arrived, *(proxy.asked for proxy in world.proxies)):
            notes.clear()
        world.replies[:] = [(status, {k: fill(v) for k, v in headers.items()}) for status, headers in given.replies]
        env = {"PATH": "/usr/bin:/bin", "HOME": "@HERE@", "KUBECONFIG": "@HERE@/kube/config", **given.env}
        done = run(*shlex.split(fill(given.flags)), env={name: fill(value) for name, value in env.items()})
        print(done.err)
        return {
            "succeeded": done.status == 0,
            "arrived": list(world.arrived),
            "proxied": [{head.split()[1] for head in proxy.asked} for proxy in world.proxies],
            "plugin was told": json.loads(told.read_text()),
            "warnings": re.findall(r"(?m)^[Ww]arning: (.*)", done.err) if given.replies else [],
        }

    monkeypatch.chdir(tmp_path)
    pki.save(tmp_path / "bob", BOB)
    return lambda given: [outcome(run, given) for run in (lambda *a, env: cli("list", *a, env=env), kubectl)]


@pytest.mark.parametrize("name", [*ACCEPTED, *REFUSED, *FAILING])
def test_the_same_arrives(both, name):
    ours, theirs = both({**ACCEPTED, **REFUSED, **FAILING}[name])

    assert (theirs["succeeded"], bool(theirs["arrived"])) == (name in ACCEPTED, name not in REFUSED)
    assert ours == theirs


@pytest.mark.parametrize("words", ON_PURPOSE)
def test_a_difference_is_in_the_manual(both, words):
    given, *expected = ON_PURPOSE[words]
    ours, theirs = both(given)

    assert [ours["succeeded"], theirs["succeeded"]] == expected
    assert ours != theirs
    assert f"| {words}" in (REPO / "docs/plugin.md").read_text()
