"""The plugin's everyday commands and the token modules, against one practice server."""

import base64
import json
import re
import subprocess
import time

import kubernetes
import pytest
import yaml
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.bootstrap_token_modules import ensure_tokens
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.kube.config import KubeOptions
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.kube.connect import Connection
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from lab.cluster import SECRETS
from lab.standin import client
from support.cli import cli
from support.examples import module_examples, on_folder_host
from support.frontends import BIN, tasks
from support.https_servers import https_server
from support.versions import ansible_bin

pytestmark = pytest.mark.xdist_group("bootstrap-tokens")

GIVEN = "abcdef.0123456789abcdef"
GROUP = "system:bootstrappers:k3s:default-node-token"


@pytest.fixture(scope="module")
def running(shared_lab):
    return shared_lab.cluster(["config"], datastore="sqlite")


@pytest.fixture
def cluster(running):
    yield running
    running["s1"].clear_faults()
    for token_id in running.bootstrap_tokens():
        running.api("DELETE", f"{SECRETS}/bootstrap-token-{token_id}")


@pytest.fixture
def run(cluster):
    return lambda *arguments: cli(*arguments, env={"KUBECONFIG": str(cluster.kubeconfig)})


@pytest.fixture
def ensure(cluster):
    def call(*given, check=False, reveal=False, between=None):
        connection = Connection(KubeOptions(str(cluster.kubeconfig)), {}, None, Clock())
        if between:
            send = connection.api.send
            connection.api.send = lambda method, *rest: (between(method), send(method, *rest))[1]
        return ensure_tokens(connection, given, reveal=reveal, check=check)

    return call


def test_create_writes_the_secret_that_k3s_would(cluster, run, tmp_path):
    token = run("create").out.strip()

    assert re.fullmatch(rf"K10{cluster.ca_hash}::[a-z0-9]{{6}}\.[a-z0-9]{{16}}", token)
    assert cluster["s1"].accepts_node(token)
    name = f"bootstrap-token-{token[-23:-17]}"
    command = [BIN / "kubectl", "--kubeconfig", cluster.kubeconfig, "--cache-dir", tmp_path, "-n", "kube-system"]
    secret = json.loads(
        subprocess.run([*command, "get", "secret", name, "-ojson"], capture_output=True, check=True).stdout
    )
    api = kubernetes.client.CoreV1Api(kubernetes.config.new_client_from_config(str(cluster.kubeconfig)))
    assert api.read_namespaced_secret(name, "kube-system").data == secret["data"]
    data = {key: base64.b64decode(value).decode() for key, value in secret["data"].items()}
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", data.pop("expiration"))
    assert data == {
        "token-id": token[-23:-17],
        "token-secret": token[-16:],
        "usage-bootstrap-authentication": "true",
        "usage-bootstrap-signing": "true",
        "auth-extra-groups": GROUP,
    }
    assert secret["type"] == "bootstrap.kubernetes.io/token"
    assert not {"labels", "annotations"} & set(secret["metadata"])
    assert run("list").out.splitlines()[1].split()[1] == "23h"


def test_list_shows_ids_and_problems_and_no_secrets(cluster, run):
    run(
        "create",
        GIVEN,
        "--ttl",
        "0",
        "--usages",
        "signing",
        "--groups",
        "system:bootstrappers:a",
        "--description",
        "\x1b]0;x\n",
    )
    assert run("list").out == (
        "TOKEN     TTL         EXPIRES   USAGES    DESCRIPTION   EXTRA GROUPS\n"
        "abcdef    <forever>   <never>   signing   \\x1b]0;x\\n    system:bootstrappers:a\n"
    )
    broken = cluster.bootstrap_token(**{"auth-extra-groups": "workers"})[:6]

    assert re.search(rf"{broken} +<invalid> .* invalid: one of its groups", run("list").out)
    assert {entry["id"]: entry["valid"] for entry in yaml.safe_load(run("list", "-o", "yaml").out)} == {
        "abcdef": True,
        broken: False,
    }
    for output in ("text", "wide", "json", "yaml", "name"):
        assert not re.search(f"{GIVEN[7:]}|\x1b", run("list", "-o", output).out)
    assert run("__complete", "delete", "abc").out == "abcdef\n:4\n"
    assert run("__complete", "list", "-o", "w").out == "wide\n:4\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--groups", "workers"], "'workers' would make the token fail"),
        (["--usages", "signing,joining"], "usages"),
        (["--ttl=-1h"], "negative"),
        (["--ttl", "5"], "not a duration"),
        (["--name", "a b"], "cannot be a label"),
        (["password"], "not a bootstrap token"),
        (["--dry-run"], "would be created"),
    ],
)
def test_nothing_is_created(cluster, run, arguments, cause):
    assert cause in run("create", *arguments).err
    assert not cluster.bootstrap_tokens()


def test_delete_takes_every_form_and_goes_on(cluster, run):
    made = [run("create").out.strip() for _ in range(3)]
    assert "already exists" in run("create", made[0]).err
    assert run("delete", made[0], "nonsense").status == 1
    assert run("delete", made[0], "--dry-run").status == 0
    assert run("delete", made[0], "--dry-run=server").status == 0
    assert len(cluster.bootstrap_tokens()) == 3

    done = run("delete", made[0], "gone00", made[1][-23:], made[2][-23:-17])

    assert (done.status, done.out.count("deleted")) == (1, 3)
    assert '"gone00" not found' in done.err
    assert not cluster.bootstrap_tokens()


def test_prune_keeps_live_tokens(cluster, run):
    cluster["s1"].fault("no-token-cleaner")
    live = cluster.bootstrap_token()[:6]
    cluster.bootstrap_token(expiration="2001-01-01T00:00:00Z")
    cluster.bootstrap_token(expiration="soon")

    assert run("prune", "--dry-run").out.count("(dry run)") == 2
    assert run("prune").out.count("deleted") == 2
    assert list(cluster.bootstrap_tokens()) == [live]


def test_verify_says_as_what_or_why_not(cluster, run):
    unusable = cluster.bootstrap_token(**{"usage-bootstrap-authentication": "no"})
    good = cluster.bootstrap_token()
    for token, status, said in [
        (cluster.token, 0, "accepted as server and agent token"),
        (good, 0, "accepted as bootstrap token"),
        ("wrong", 1, "neither the server token nor the agent token"),
        (unusable, 1, "lacks the authentication usage"),
        (good[:7] + "0" * 16, 1, "secret of"),
        ("gone00.0123456789abcdef", 1, "has no token gone00"),
        (f"K10{'0' * 64}::{good}", 1, "different clusters"),
    ]:
        done = run("verify", token)
        assert (done.status, said in done.out) == (status, True), done


def test_whoami(cluster, run):
    token = cluster.bootstrap_token()

    assert json.loads(run("whoami", "-o", "json").out) == {
        "username": "system:admin",
        "groups": ["system:masters", "system:authenticated"],
    }
    assert "bob" in run("whoami", "--as", "bob").out
    assert f"system:bootstrap:{token[:6]}" in run("whoami", token).out
    assert f"system:bootstrap:{token[:6]}" in run("whoami", token, "--as", "nobody").out
    assert run("whoami", "zzzzzz.0123456789abcdef").status == 1


def test_cluster_info(cluster, run, tmp_path):
    run("create", GIVEN)
    other = cluster.bootstrap_token()

    assert run("cluster-info", "publish").out == "cluster-info published, signed by: abcdef\n"
    assert "unchanged" in run("cluster-info", "publish").out
    assert (
        yaml.safe_load(run("cluster-info", "verify", GIVEN).out)["clusters"][0]["cluster"]["server"]
        == cluster["s1"].url
    )
    assert "no signature" in run("cluster-info", "verify", other).err
    published = cluster.api("GET", "/api/v1/namespaces/kube-public/configmaps/cluster-info")[1]
    (tmp_path / "info").write_text(json.dumps(published).replace("127.0.0.1", "127.0.0.2"))
    assert "does not match" in run("cluster-info", "verify", GIVEN, "-f", tmp_path / "info").err
    run("delete", GIVEN)
    assert "signed by: <none>" in run("cluster-info", "publish").out


def test_join_snippets_keep_text_as_text(cluster, run):
    url = "https://lb.test:6443/$(x)'"

    assert f"K3S_URL={cluster['s1'].url} K3S_TOKEN=K10{cluster.ca_hash}::" in run("create", "--print-join-command").out
    assert (
        """K3S_URL='https://lb.test:6443/$(x)'"'"''""" in run("create", "--print-join-command", "--server-url", url).out
    )
    cloud = yaml.safe_load(run("create", "--print", "cloud-init", "--server-url", url).out)
    config = yaml.safe_load(cloud["write_files"][0]["content"])
    assert (config["server"], cloud["write_files"][0]["permissions"]) == (url, "0600")
    assert cluster["s1"].accepts_node(config["token"])


@pytest.mark.parametrize("hidden", [(), ("kube-root-ca",), ("kube-root-ca", "cacerts")])
def test_behind_a_proxy_with_another_ca_the_hash_is_the_clusters_or_none(cluster, tmp_path, hidden):
    server = cluster["s1"]

    def relay(request):
        if any(name in request.path for name in hidden):
            return 403, {}
        body = json.loads(request.body) if request.body else None
        return client.request(server.url, cluster.admin_context(server), request.command, request.path, body)

    with https_server(relay) as proxy:
        (tmp_path / "ca").write_bytes(proxy.ca[0])
        done = cli("create", GIVEN, "-s", proxy.url, "--token", "x", "--certificate-authority", tmp_path / "ca")

    assert done.out == (f"{GIVEN}\n" if "cacerts" in hidden else f"K10{cluster.ca_hash}::{GIVEN}\n")
    assert ("cannot be known" in done.err) is ("cacerts" in hidden)


def test_drift_is_fixed_in_place(cluster, ensure):
    request = {"name": "edge", "ttl": "2h", "description": "one", "groups": ["system:bootstrappers:a"]}
    assert ensure(request, check=True)["changed"]
    assert not cluster.bootstrap_tokens()
    made = ensure(request)["tokens"][0]
    again = ensure(request)
    assert (again["changed"], "token" in again["tokens"][0]) == (False, False)

    fixed = ensure({**request, "ttl": "0", "description": "", "usages": ["authentication"], "groups": []}, reveal=True)

    assert fixed["tokens"][0]["token"] == made["token"]
    assert made["token"][-16:] not in str(fixed["diff"])
    assert set(cluster.bootstrap_tokens()[made["id"]]) == {"token-id", "token-secret", "usage-bootstrap-authentication"}
    assert [ensure({"name": "edge", "state": "absent"})["changed"] for _ in range(2)] == [True, False]


@pytest.mark.parametrize(
    ("left", "wanted", "renewed"),
    [
        (600, {"ttl": "2h"}, False),
        (600, {"ttl": "2h", "renew_before": "1h"}, True),
        (5000, {"ttl": "2h", "renew_before": "1h"}, False),
        (99999, {"ttl": "2h"}, True),
        (99999, {}, False),
    ],
)
def test_when_the_expiry_moves(cluster, ensure, left, wanted, renewed):
    token = cluster.bootstrap_token(expiration=time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + left)))

    result = ensure({"token": token, **wanted}, reveal=True)

    assert result["changed"] is renewed
    assert token[7:] not in str(result)


def test_a_conflict_is_read_again(cluster, ensure):
    token_id = cluster.bootstrap_token()[:6]
    edits = [{"stringData": {"usage-bootstrap-signing": "true"}}]

    def someone_else_edits(method):
        if method == "PATCH" and edits:
            cluster.api(
                "PATCH",
                f"{SECRETS}/bootstrap-token-{token_id}",
                edits.pop(),
                {"Content-Type": "application/merge-patch+json"},
            )

    ensure({"id": token_id, "description": "ours"}, between=someone_else_edits)

    data = cluster.bootstrap_tokens()[token_id]
    assert (data["description"], data["usage-bootstrap-signing"]) == ("ours", "true")


def test_a_list_is_checked_whole_and_a_failure_loses_no_token(cluster, ensure):
    with pytest.raises(K3sTokenError, match="negative"):
        ensure({"name": "a"}, {"name": "b", "ttl": "-1s"})
    assert "twice" in ensure({"name": "a"}, {"name": "a"})["msg"]
    assert "second run" in ensure({"name": "a"}, {})["msg"]
    assert not cluster.bootstrap_tokens()

    def fail_the_second(method):
        if method == "POST" and cluster.bootstrap_tokens():
            raise K3sTokenError("Gone", "Later.")

    result = ensure({"name": "a"}, {"name": "b"}, between=fail_the_second)

    assert result["failed"]
    assert cluster["s1"].accepts_node(result["tokens"][0]["token"])


def test_module_examples_change_nothing_the_second_time(cluster):
    examples = module_examples("k3s_token")
    second = [{**task, "register": f"again{number}"} for number, task in enumerate(examples)]
    collect = {
        "ansible.builtin.set_fact": {"result": "{{ [again0, again1, again2] | map(attribute='changed') | list }}"}
    }

    run = tasks(
        cluster.inventory,
        "s1",
        on_folder_host([*examples, *second, *module_examples("k3s_token_info"), collect]),
        vault_bootstrap_token=GIVEN,
    )

    assert run.succeeded().result == [False, False, False]
    assert run.changed == {"s1": 3}
    assert len(cluster.bootstrap_tokens()) == 4
    assert '"abcdef"' in run.output


@pytest.mark.parametrize("release", ["oldest", "newest"])
def test_a_returned_token_is_usable_later_and_shown_nowhere(cluster, tmp_path, release):
    kubeconfig = yaml.safe_load(cluster.kubeconfig.read_text())
    block = [
        {"k3stoken.fleet.k3s_token": {"name": "default"}, "register": "made"},
        {
            "ansible.builtin.copy": {"content": "{{ made.token }}", "dest": str(tmp_path / "token"), "mode": "0600"},
            "no_log": True,
        },
        {"k3stoken.fleet.k3s_token_info": {"name": "default"}, "register": "result"},
    ]
    play = [{"module_defaults": {"group/k3stoken.fleet.kube": {"kubeconfig": "{{ inline }}"}}, "block": block}]

    run = tasks(
        cluster.inventory, "s1", play, "-vvvv", "--diff", ansible_bin=ansible_bin(release), inline=kubeconfig
    ).succeeded()

    token = (tmp_path / "token").read_text()
    assert cluster["s1"].accepts_node(token)
    assert [(entry["id"], entry["name"]) for entry in run.result["tokens"]] == [(token[-23:-17], "default")]
    assert token[-16:] not in run.output
    assert kubeconfig["users"][0]["user"]["client-key-data"] not in run.output
    assert "DEPRECATION" not in run.output
