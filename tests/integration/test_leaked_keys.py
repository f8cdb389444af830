"""What a revocation used to leave valid, and the clusters on which it used not to finish."""

import json
import types

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import NodeError
from lab.bucket import start_bucket
from lab.standin import client, tokens
from support.cluster_checks import server_token
from support.copied_secrets import CopiedSecrets, assert_only_current_cas_published, published_cas, stored_names
from support.encrypted_secrets import ENCRYPTED, Secrets, assert_rotated, keys_of
from support.frontends import playbook, plugin
from support.joining import folder_host, inventory_of
from support.marks import LONG
from support.plan_driver import Driver, kill_at
from support.revoking import RevokeDriver, StolenCertificates

OLD_RELEASE = pytest.mark.xdist_group("revoked-clients")
NEW_RELEASE = pytest.mark.xdist_group("revoked-everything")


def revoked(cluster, mode):
    before = types.SimpleNamespace(
        cluster=cluster,
        copied=CopiedSecrets(cluster),
        secrets=Secrets(cluster, 2),
        keys=keys_of(cluster["s1"]),
        stored=stored_names(cluster),
        published=published_cas(cluster),
        files={server.name: server.files() for server in cluster.servers},
    )
    before.driver = RevokeDriver(cluster, mode=mode).run()
    return before


@pytest.fixture(scope="module")
def clients(new_lab, tmp_path_factory):
    """A release that shares its kubelet keys, serves bootstrap data from its disk, and loses files with new CAs."""
    with new_lab(tmp_path_factory.mktemp("lab")) as lab:
        layouts = [{**ENCRYPTED, "layout": layout} for layout in ("config", "flag", "config")]
        cluster = lab.cluster(layouts, ["env"], version="v1.31.1+k3s1")
        first, second, last = cluster.servers
        first.write(f"{first.config_file}.d/peer.yaml", f"server: {last.url}\n")
        for path, (content, mode) in second.files().items():
            if path.startswith("/etc"):
                second.write(path, content.replace(first.url.encode(), last.url.encode()), mode)
        second.systemctl("daemon-reload")
        yield revoked(cluster, "clients")


@pytest.fixture(scope="module")
def everything(new_lab, tmp_path_factory):
    config = {**ENCRYPTED["config"], "kube-apiserver-arg": ["anonymous-auth=true"], "embedded-registry": True}
    with new_lab(tmp_path_factory.mktemp("lab")) as lab:
        yield revoked(lab.cluster([{"layout": "config", "config": config}], ["bootstrap"]), "everything")


@pytest.mark.parametrize(
    "mode", [pytest.param("clients", marks=OLD_RELEASE), pytest.param("everything", marks=NEW_RELEASE)]
)
def test_g1_no_retired_ca_stays_published(request, mode):
    run = request.getfixturevalue(mode)

    assert_only_current_cas_published(run.cluster)
    assert published_cas(run.cluster) != run.published
    assert "CAs in extension-apiserver-authentication" in run.driver.said


@NEW_RELEASE
def test_g2_everything_replaces_the_encryption_key_and_the_ipsec_key(everything):
    cluster = everything.cluster
    config = cluster["s1"].request("GET", "config", client.basic("node", server_token(cluster["s1"])))[1]

    assert_rotated(cluster, everything.keys)
    everything.secrets.assert_open()
    assert json.loads(config)["IPSECPSK"] not in everything.copied.all
    assert not everything.copied.still_in_use()
    assert "The IPsec key is used by the embedded registry." in " ".join(everything.driver.plan.lines)


@OLD_RELEASE
def test_g3_every_key_that_is_certified_anew_is_new(clients):
    shared = (places for name, places in clients.copied.by_place.items() if name.endswith("/client-kubelet.key"))
    assert len(set().union(*shared)) < 2 * len(clients.cluster.servers) + 1  # The agent had its server's key.

    left = clients.copied.still_in_use()

    assert not [name for name in left if "/agent/" in name or "kubelet" in name or "client-admin" in name]
    assert [name for name in left if name.endswith("/server-ca.key")]
    clients.cluster.wait_alive(*clients.cluster.hosts)


@OLD_RELEASE
def test_g4_clients_replaces_the_serving_key_and_names_what_stays_valid(clients):
    assert not [name for name in clients.copied.still_in_use() if "k3s-serving" in name or "dynamic-cert" in name]
    for lines in (clients.driver.plan.lines, clients.driver.plan.summary):
        [line] = (line for line in lines if line.startswith("STAYS VALID: the old serving certificates"))
        assert "k3stoken_revoke=everything" in line


@NEW_RELEASE
def test_g5_a_revocation_finishes_with_anonymous_access_on(everything):
    cluster = everything.cluster

    assert cluster["s1"].request("GET", "token", client.basic("server", cluster.token))[0] == 403
    assert "server token" in everything.driver.said.partition("refuses the old")[2]
    assert not Driver(cluster, goal="sync").plan.refusals


@LONG
def test_g6_the_servers_record_decides_and_the_stolen_machine_is_never_asked(lab):
    cluster = lab.cluster(["config"], ["bootstrap", "env"], datastore="sqlite")
    joined = folder_host(cluster, "agent")
    playbook("join", inventory_of(cluster)).succeeded()
    assert not RevokeDriver(cluster, nodes=("a3",)).plan.refusals
    assert "no record of the token" in RevokeDriver(cluster, nodes=("a1",)).plan.refusals[0]

    Driver(cluster, goal="sync").run()
    assert not Driver(cluster, goal="sync").plan.waves
    stolen_certificates, hosts = StolenCertificates.of_agent(cluster, joined), cluster.agents
    cluster.agents = []
    assert "a2 holds the server token" in RevokeDriver(cluster, nodes=("a2",)).plan.refusals[0]
    cluster.agents = [hosts[1]]
    RevokeDriver(cluster, nodes=("a1", "a3")).run()

    assert stolen_certificates.statuses() == {401}
    assert set(cluster.nodes()) == {"s1", "a2"}


@OLD_RELEASE
def test_g7_servers_that_join_through_a_later_server_get_the_new_ca_and_keep_their_settings(clients):
    servers = clients.cluster.servers

    assert len({server.read(f"{server.server_dir}/tls/client-ca.key") for server in servers}) == 1
    for server in servers:
        settings = {path: file for path, file in clients.files[server.name].items() if "/k3s.yaml" not in path}
        assert all(server.files()[path] == file for path, file in settings.items() if path.startswith("/etc")), server
        assert not [path for path in server.files() if "own-server" in path or "no-server" in path]


@OLD_RELEASE
def test_g8_the_bootstrap_data_loses_no_file(clients):
    assert stored_names(clients.cluster) == clients.stored >= {"EncryptionConfig", "IPSECKey", "PasswdFile"}
    assert "put cred/encryption-config.json, cred/encryption-state.json back" in clients.driver.said
    clients.secrets.assert_open()


def test_g8_an_unknown_file_is_named_in_the_plan_and_its_loss_fails_the_run(lab):
    cluster = lab.cluster(["config"], datastore="sqlite")
    store = cluster.store()
    [(key, value, _)] = store.list("/bootstrap/")
    files = {**json.loads(tokens.decrypt(cluster.token, value)), "FutureKey": {"Content": "eA=="}}
    store.put(key, tokens.encrypt(cluster.token, json.dumps(files).encode()))
    driver = RevokeDriver(cluster)

    assert "The bootstrap data also has FutureKey" in " ".join(driver.plan.lines)
    with pytest.raises(NodeError, match="has lost FutureKey"):
        driver.run()


@LONG
def test_g7_a_rerun_puts_back_the_server_setting_that_a_killed_run_had_cleared(lab):
    cluster = lab.cluster(["config"], version="v1.30.2+k3s1")
    server = cluster["s1"]
    server.write(f"{server.config_file}.d/peer.yaml", f"server: {server.url}\n")
    first = RevokeDriver(cluster)
    kill_at(first, ("restart-with-new-cas", "restart", 1))
    assert not server.settings().get("server")

    RevokeDriver(cluster, take_over=first.plan.run).run()

    assert server.settings().get("server") == server.url


@LONG
def test_g9_a_token_that_only_the_servers_have_is_named_until_a_store_has_it(lab, tmp_path):
    cluster = lab.cluster([{"layout": "config", "config": start_bucket(lab).settings}])

    def findings():
        report = json.loads(plugin("audit", "-o", "json", "-i", cluster.inventory).stdout)
        return [each for each in report["findings"] if each["id"] == "token-not-backed-up"]

    plan = Driver(cluster).run().plan
    [finding] = findings()
    for text in (" ".join(plan.lines), " ".join(plan.summary), finding["fix"]):
        assert "If you lose every server, no snapshot will open" in text
        assert "k3stoken_vault_file, k3stoken_sops_file or k3stoken_store_command" in text
    assert "s3://backups/lab/k3s" in finding["evidence"]

    done = playbook(
        "sync", cluster.inventory, k3stoken_store_command=["sh", "-c", f"cat > {tmp_path}/kept"]
    ).succeeded()

    assert server_token(cluster["s1"]) in (tmp_path / "kept").read_text()
    assert "no snapshot will open" not in done.output
    assert not findings()
