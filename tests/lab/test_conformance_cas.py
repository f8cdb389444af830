"""Hold the stand-in and real k3s to one list: what a new CA ends, and how each node comes to use it."""

import datetime
import re
import shutil
import subprocess
import time

import pytest
from lab.folder_hosts import ETCD
from lab.real import REAL_BINARY
from lab.standin import client, pki
from lab.standin.tokens import hash_ca
from support.joining import voters
from support.manual_ca_rotation import (
    EVERYTHING,
    account_token,
    copy_of,
    handed_out,
    name_further,
    new_cas,
    on_disk,
    put_cas,
    regenerate_flag,
    rehash,
    replace_by_hand,
    status_of,
)
from support.manual_reset import RESET_DONE, drop_data, reset, take_snapshot
from support.marks import LONG, only_on, stand_in_only

pytestmark = only_on("k3s")
OLD, NEW = "old-password", "new-password"
NODES, PODS = "/api/v1/nodes", "/api/v1/namespaces/default/pods"
NEWER = "newer than datastore"
STALE_HASH = "token CA hash does not match"
UNKNOWN_CA = "certificate signed by unknown authority"
HANGS = "CA cert validation failed"
PROXIED = {"X-Remote-User": "someone", "X-Remote-Group": "system:masters"}
A_WHILE = 15 if REAL_BINARY else 4  # For what must not happen. It is longer than a Lease's renewal takes.


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def serves_under(server, ca):
    try:
        return client.request(server.url, client.tls(ca), "GET", "/ping")[0] == 200
    except client.NETWORK_ERRORS:
        return False


def etcd_accepts(cluster, server, certificate):
    command = [ETCD.with_name("etcdctl"), f"--endpoints={cluster.store(server).urls[0]}", "member", "list"]
    command += [f"--cacert={server.path(server.server_dir)}/tls/etcd/server-ca.crt"]
    command += [f"--cert={certificate[0]}", f"--key={certificate[1]}"]
    return not subprocess.run(command, capture_output=True, check=False).returncode


def agent_certificates(cluster, agent):
    names = ("kubelet", "kube-proxy", f"{agent.program}-controller")
    return [copy_of(cluster, agent, f"agent/client-{name}") for name in names]


def agent_file(agent, name):
    return agent.path(f"/var/lib/rancher/{agent.program}/agent/{name}").read_bytes()


def check_pods(cluster):
    owner = {"apiVersion": "v1", "kind": "Node", "name": "s1", "uid": cluster.nodes()["s1"]["metadata"]["uid"]}
    volume = {"name": "scratch", "emptyDir": {}}
    spec = {"containers": [{"name": "c", "image": "none"}], "volumes": [volume], "schedulerName": "none"}
    for name, mounts in (("with", True), ("without", False)):
        metadata = {"name": name, "ownerReferences": [owner], "labels": {"lab": "yes"}}
        pod = {"metadata": metadata, "spec": {**spec, "automountServiceAccountToken": mounts}}
        assert cluster.api("POST", PODS, pod)[0] == 201

    paged = "/api/v1/pods?labelSelector=lab&limit=1"
    page = cluster.api("GET", paged)[1]
    [first] = page["items"]
    [second] = cluster.api("GET", f"{paged}&continue={page['metadata']['continue']}")[1]["items"]
    assert (first["metadata"]["ownerReferences"], second["spec"]["volumes"]) == ([owner], [volume])
    assert "serviceAccountToken" in first["spec"]["volumes"][1]["projected"]["sources"][0]
    assert abs(datetime.datetime.fromisoformat(first["metadata"]["creationTimestamp"]).timestamp() - time.time()) < 60
    status, deleted = cluster.api("DELETE", f"{PODS}/with")
    assert (status, deleted["kind"], cluster.api("GET", f"{PODS}/with")[0]) == (200, "Pod", 404)


@pytest.mark.parametrize(
    "flavour",
    [
        pytest.param({"datastore": "sqlite"}, id="sqlite"),
        pytest.param({"datastore": "external"}, id="external", marks=[stand_in_only("etcd on the loopback"), LONG]),
        pytest.param({"distribution": "rke2"}, id="rke2", marks=[stand_in_only("RKE2"), LONG]),
    ],
)
def test_rows_24_and_25_only_a_new_client_ca_ends_a_certificate(lab, flavour):
    cluster = lab.cluster(["config"], ["config", "bootstrap"], **flavour)
    server, lost, stays = cluster.hosts
    program, old = server.program, on_disk(server)
    config = f"/v1-{program}/config"
    names = [pki.user_of(pki.certificates(old[name])[0])[0] for name in EVERYTHING[:5]]
    kinds = [f"{program}-server", f"{program}-client", f"{program}-request-header", "etcd-server", "etcd-peer"]
    assert [re.sub(r"-ca@\d{10}$", "", name) for name in names] == kinds
    cluster.wait_alive(lost, stays)
    kubelet, *others = agent_certificates(cluster, lost)
    admin, proxy = (copy_of(cluster, server, f"server/tls/client-{name}") for name in ("admin", "auth-proxy"))
    account, key = bearer(account_token(cluster)), agent_file(stays, "client-kubelet.key")
    check_pods(cluster)

    lost.stop()
    assert cluster.api("DELETE", f"{NODES}/a1")[0] == 200
    assert status_of(server, config, kubelet) == 200
    assert status_of(server, f"/v1-{program}/client-{program}-controller.crt", kubelet, method="POST") == 200
    assert status_of(server, NODES, kubelet, method="POST", body={"metadata": {"name": "a1"}}) == 201
    assert [status_of(server, NODES, each) for each in others] == [200, 200]

    new = new_cas("ClientCA")
    assert put_cas(server, new, password="wrong") == 401
    assert (put_cas(server, new, force=False), regenerate_flag(server).exists()) == (500, False)
    assert (put_cas(server, new), regenerate_flag(server).exists()) == (204, True)
    assert (on_disk(server), status_of(server, NODES, admin)) == (old, 200)
    kubeconfig = cluster.kubeconfig.read_text()

    server.restart()
    assert (on_disk(server), regenerate_flag(server).exists()) == ({**old, **new}, False)
    assert (cluster.kubeconfig.read_text() != kubeconfig, cluster.api_answers()) == (True, True)
    assert {status_of(server, path, each) for path in (NODES, config) for each in (admin, kubelet, *others)} == {401}
    assert status_of(server, config, kubelet, client.basic("node", OLD)) == 200
    assert (status_of(server, NODES, kubelet, account), status_of(server, NODES, proxy, PROXIED)) == (403, 200)
    assert status_of(server, NODES, proxy) == 401

    renewed = cluster.lease_renewed(stays.name)
    time.sleep(A_WHILE)
    assert (stays.is_active(), cluster.lease_renewed(stays.name)) == (True, renewed)
    for agent in (lost, stays):
        agent.restart()
    cluster.wait_alive(lost, stays)
    assert [status_of(server, f"{NODES}/a2", each) for each in agent_certificates(cluster, stays)] == [200] * 3
    assert (agent_file(stays, "client-ca.crt"), agent_file(stays, "client-kubelet.key")) == (new["ClientCA"], key)

    new = replace_by_hand(cluster, *EVERYTHING)
    assert (on_disk(server), cluster.ca_hash) == (new, hash_ca(new["ServerCA"]))
    assert (status_of(server, NODES, None, account), status_of(server, NODES, proxy, PROXIED)) == (401, 401)
    assert status_of(server, NODES, None, bearer(account_token(cluster))) == 403
    assert agent_file(lost, "server-ca.crt") == new["ServerCA"]
    rehash(lost, cluster.ca_hash, hash_ca(old["ServerCA"]))
    lost.fails_to_start(STALE_HASH)

    last_week = datetime.datetime.now(datetime.UTC) - datetime.timedelta(days=7)
    assert put_cas(server, new_cas("ClientCA"), date=last_week) == 204
    server.fails_to_start(NEWER)


@LONG
def test_row_26_new_cas_for_etcd_and_the_servers_and_a_reset_to_before_them(lab):
    cluster = lab.cluster(["config"] * 2)
    first, peer = cluster.servers
    cluster.wait_alive(first, peer)
    old, new = on_disk(first), new_cas(*EVERYTHING)
    etcd_client, snapshot = copy_of(cluster, first, "server/tls/etcd/client"), take_snapshot(first)
    assert etcd_accepts(cluster, first, etcd_client)

    assert put_cas(first, new) == 204
    assert [regenerate_flag(server).exists() for server in cluster.servers] == [True, False]
    assert handed_out(peer, OLD)["ServerCAKey"] == new["ServerCAKey"]

    name_further(first)
    first.restart(wait=False)
    first.wait_for(lambda: serves_under(first, new["ServerCA"]), "does not use its new CA")
    time.sleep(A_WHILE)
    assert (on_disk(first), first.is_active(), serves_under(peer, old["ServerCA"])) == (new, False, True)

    # Its token's hash is stale, so it reads its own copy of the datastore.
    peer.fails_to_start(HANGS)
    assert on_disk(peer) == new
    regenerate_flag(peer).touch()
    peer.start()
    first.wait_ready()
    assert (voters(first), regenerate_flag(peer).exists()) == (["s1", "s2"], False)
    assert not etcd_accepts(cluster, first, etcd_client)

    for server in cluster.servers:
        server.stop()
    status, log = reset(first, snapshot)
    assert (status, RESET_DONE in log, on_disk(first)) == (0, True, old), log
    first.start()
    assert (serves_under(first, old["ServerCA"]), cluster.ca_hash) == (True, hash_ca(old["ServerCA"]))

    drop_data(peer)
    assert "tls/server-ca.crt" in peer.fails_to_start(NEWER)
    shutil.rmtree(peer.path(f"{peer.server_dir}/tls/etcd"))  # With a folder missing, k3s compares no dates.
    peer.fails_to_start(HANGS)
    assert on_disk(peer) == old
    shutil.rmtree(peer.path(f"{peer.server_dir}/tls"))
    peer.start()
    assert (voters(first), serves_under(peer, old["ServerCA"])) == (["s1", "s2"], True)


@LONG
def test_a_server_without_etcd_trusts_the_ca_on_its_disk_until_its_token_names_another(lab):
    cluster = lab.cluster(["config", {"layout": "flag", "config": {"disable-etcd": True}}])
    first, no_etcd = cluster.servers
    old, new = on_disk(first), new_cas(*EVERYTHING)
    no_etcd.stop()
    assert put_cas(first, new) == 204
    name_further(first)
    first.restart()

    no_etcd.fails_to_start(UNKNOWN_CA)
    assert on_disk(no_etcd) == old
    unit = f"/etc/systemd/system/{no_etcd.service}.service"
    no_etcd.write(unit, no_etcd.read(unit).replace(OLD, f"K10{cluster.ca_hash}::server:{OLD}"))
    regenerate_flag(no_etcd).touch()
    no_etcd.fails_to_start("Failed to test etcd connection")

    assert on_disk(no_etcd) == new
    no_etcd.start()


def test_until_its_restart_a_server_hands_its_disk_to_the_old_password(lab):
    server = lab.cluster(["config"])["s1"]
    old, new = on_disk(server), new_cas(*EVERYTHING)

    assert server.put_token(OLD, NEW) == 200
    assert f"{NEW},server".encode() in handed_out(server, OLD)["PasswdFile"]

    assert put_cas(server, new, password=NEW) == 401
    assert put_cas(server, new, password=OLD) == 204
    assert {name: handed_out(server, OLD)[name] for name in old} == old

    server.set_token(NEW)
    name_further(server)
    server.restart()
    assert status_of(server, "/v1-k3s/server-bootstrap", headers=client.basic("server", OLD)) == 401
    assert {name: handed_out(server, NEW)[name] for name in new} == new


@LONG
def test_a_new_ca_under_the_same_root_needs_no_force_and_ends_nothing(lab):
    cluster = lab.cluster([], datastore="sqlite")
    root = pki.issue("root", ca=True)
    old, new = (new_cas("ClientCA", issuer=root) for _ in range(2))
    stem = "/var/lib/rancher/k3s/server/tls/client-ca"
    files = {f"{stem}.crt": (old["ClientCA"], 0o600), f"{stem}.key": (old["ClientCAKey"], 0o600)}
    server = cluster.add_server("config", files=files)
    admin = copy_of(cluster, server, "server/tls/client-admin")

    assert put_cas(server, new, force=False) == 204
    server.restart()

    assert (on_disk(server)["ClientCA"], status_of(server, NODES, admin)) == (new["ClientCA"], 200)
