"""What was revoked is refused, and the rest of the fleet lives on, judged by what k3s shows."""

import itertools
import stat
import time

import yaml
from lab.real import HAS_PODS
from support.background_loop import repeating
from support.cluster_checks import readable_by_others, server_token, watching_arguments
from support.copied_secrets import CopiedSecrets, assert_only_current_cas_published
from support.encrypted_secrets import Secrets, assert_rotated, keys_of
from support.frontends import plugin
from support.joining import inventory_of, system_host, voters
from support.marks import VARIANT
from support.revoking import StolenCertificates, account_token, ca_keys_of, some_api_answers, status_at
from support.system_runs import run
from support.workload import Workload

OLD, WORKERS = "leaked-s3cret-07aa", "workers-s3cret-9be0"


def revoke(inventory, *arguments, **variables):
    return run("revoke", inventory, *arguments, k3stoken_confirm=True, **variables)


def put_out(cluster, name, *arguments):
    """It goes on running, as a stolen one would."""
    inventory, thief = cluster.inventory, cluster[name]
    stolen_certificates, token = StolenCertificates.of_agent(cluster, thief), thief.configured_token()
    assert 401 not in stolen_certificates.statuses()

    done = revoke(inventory, *arguments, k3stoken_revoke_nodes=[name]).succeeded()

    cluster.agents.remove(thief)
    assert stolen_certificates.statuses() == {401}
    assert not any(server.accepts_node(token) for server in cluster.servers)
    assert thief.configured_token() == token
    cluster.wait_alive(*cluster.hosts)
    assert set(cluster.nodes()) == {host.name for host in cluster.hosts}
    return thief, done


def revoke_everything(cluster, inventory, *arguments, **variables):
    stolen_certificates = StolenCertificates.of_admin(cluster)
    account = account_token(cluster)
    before = ca_keys_of(cluster.servers[0])
    old_token = server_token(cluster.servers[0])
    old_hash = cluster.ca_hash
    bearer = {"Authorization": f"Bearer {account}"}
    with_api = [server for server in cluster.servers if "disable-apiserver" not in server.read(server.config_file)]
    assert 401 not in {status_at(server, "/api", headers=bearer) for server in with_api}

    done = revoke(inventory, *arguments, k3stoken_revoke="everything", **variables).succeeded()

    assert stolen_certificates.statuses(with_api) == {401}
    assert {status_at(server, "/api", headers=bearer) for server in with_api} == {401}
    for server in cluster.servers:
        assert not server.accepts_server(old_token)
        assert not set(ca_keys_of(server).values()) & set(before.values())
        assert server.read(f"{server.server_dir}/token")[3:67] == cluster.ca_hash != old_hash
    stale = [
        (host.name, path)
        for host in cluster.hosts
        for path, (text, _) in host.files().items()
        if path.startswith("/etc") and old_hash.encode() in text
    ]
    assert not stale
    cluster.wait_alive(*cluster.hosts)
    return done


def restart_each(cluster, times):
    for _ in range(times):
        cluster.restart_all()
    for server in cluster.servers:
        server.wait_serving()
    cluster.wait_alive(*cluster.hosts)


def forget_names_once(server):
    """Its new serving certificate then lacks its peers' names, and the old one in the Secret always wins."""
    script = f"cd {server.server_dir}/tls; test -e dynamic-cert-regenerate && mkdir /once && rm dynamic-cert.json; true"
    server.write("/usr/local/bin/forget-names", f"#!/bin/sh\n{script}\n", 0o755)
    server.write(
        f"/etc/systemd/system/{server.service}.service.d/forget.conf",
        "[Service]\nExecStartPre=/usr/local/bin/forget-names\n",
    )
    server.systemctl("daemon-reload")


def test_three_servers_revoke_an_agent_and_then_nothing_that_was_copied_is_in_use(lab, tmp_path):
    config = {"secrets-encryption": True, "kube-apiserver-arg": ["anonymous-auth=true"]}
    servers = [{"layout": layout, "config": config} for layout in ("flag", "config", "none")]
    cluster = lab.cluster(servers, ["bootstrap", "env", "env"], token=OLD, agent_token=WORKERS)
    own_secrets, reads = Secrets(cluster, 20), []
    with repeating(lambda: reads.append(some_api_answers(cluster)), 0.5):
        thief, first = put_out(cluster, "a3", "-vvvv")
    assert all(reads), reads
    assert not cluster.bootstrap_tokens()
    assert_only_current_cas_published(cluster)
    thief.stop()
    workload = Workload(cluster) if HAS_PODS else None

    copied, old_keys, reads = CopiedSecrets(cluster), keys_of(cluster["s1"]), []
    for place in (
        "/ipsec.psk",
        "/encryption-config.json",
        "a1:/var/lib",
        "/node/password",
        "-serving/tls.key",
        "data/",
    ):
        assert any(place in name for name in copied.by_place), place
    kubeconfig, with_thief = tmp_path / "admin.yaml", lab.inventory([*cluster.hosts, thief])
    asked = {"k3stoken_kubeconfig_dest": str(kubeconfig), "k3stoken_restart_pods": True}
    with watching_arguments() as command_lines, repeating(lambda: reads.append(some_api_answers(cluster)), 0.5):
        second = revoke_everything(cluster, with_thief, "-vvvv", **asked)

    assert not copied.still_in_use()
    assert_rotated(cluster, old_keys)
    own_secrets.assert_open()
    assert_only_current_cas_published(cluster)
    print("API answers:", [(is_up, len(list(run))) for is_up, run in itertools.groupby(reads)])
    assert sum(not is_up for is_up, _ in itertools.groupby(reads)) <= 1
    assert thief.configured_token().endswith(WORKERS)
    admin_key = yaml.safe_load(kubeconfig.read_text())["users"][0]["user"]["client-key-data"]
    secrets = [OLD, WORKERS, admin_key[60:120], *copied.all, *CopiedSecrets(cluster).all]
    ours = [line for line in command_lines if "\0server\0" not in line]  # s1's own unit has its token as a flag.
    assert not [text[:300] for text in (first.output, second.output, *ours) for secret in secrets if secret in text]
    assert not readable_by_others(cluster.hosts, *secrets)
    assert not [path for host in cluster.hosts for path in host.root.glob("**/.ansible/tmp/*/*")]
    assert stat.S_IMODE(kubeconfig.stat().st_mode) == 0o600
    assert plugin("list", "--kubeconfig", kubeconfig).returncode == 0

    restart_each(cluster, 2)
    assert not copied.still_in_use()
    own_secrets.assert_open()
    assert not workload or workload.processes()
    cluster.agents.append(thief)  # So that the next host gets another name.
    newcomer = system_host(cluster, "agent")
    cluster.agents.remove(thief)
    run("join", inventory_of(cluster)).succeeded()
    cluster.wait_alive(newcomer)


def test_one_sqlite_server_and_an_agent_that_was_offline(lab):
    cluster = lab.cluster(["config"], ["env", "bootstrap", "bootstrap"], datastore="sqlite", token=OLD)
    run("sync", cluster.inventory).succeeded()  # These agents joined without us, so nothing has recorded their tokens.
    put_out(cluster, "a3")
    offline = cluster.agents.pop()
    offline.stop()

    done = revoke_everything(cluster, cluster.inventory, k3stoken_ignore_nodes=["a2"])

    assert "CUT OFF, since they are not in this run: a2" in done.output
    cluster.agents.append(offline)
    offline.start(wait=False)
    run("sync", cluster.inventory).succeeded()
    restart_each(cluster, 2)


def test_a_lost_server_is_revoked_of_a_cluster_with_split_roles(lab):
    etcd_only = {"disable-apiserver": True, "disable-controller-manager": True, "disable-scheduler": True}
    cluster = lab.cluster(["config", {"layout": "config", "config": etcd_only}, "config"], token=OLD)
    cluster.add_server("config", config={"disable-etcd": True})
    lost = cluster.servers.pop(2)
    lost.stop()
    time.sleep(5)  # It may have been etcd's leader.
    for server in cluster.servers:
        forget_names_once(server)

    done = revoke_everything(cluster, cluster.inventory, "-v", k3stoken_revoke_nodes=["s3"])

    assert "took its old serving certificate back" in done.output
    assert voters(cluster["s1"]) == ["s1", "s2"]
    assert set(cluster.nodes()) == {"s1", "s2", "s4"}


@VARIANT
def test_postgres(lab):
    cluster = lab.cluster(["config", "env"], datastore="postgres", token=OLD)

    done = revoke_everything(cluster, cluster.inventory)

    assert "No snapshot is taken" in done.output
    restart_each(cluster, 1)
