"""Hold the stand-in and real k3s to one list: a cluster reset, and how the other nodes come back after it."""

import contextlib
import shutil
import sqlite3
import time
import zipfile

import pytest
from lab import layouts
from lab.cluster import SECRETS
from lab.real import REAL_BINARY
from lab.standin import bolt
from support.joining import voters
from support.manual_reset import RESET_DONE, drop_data, flags_for_another_address, reset, restore_by_hand, take_snapshot
from support.marks import LONG, only_on, stand_in_only

pytestmark = only_on("k3s")
E1 = "bootstrap data already found and encrypted with different token"
E4 = "cred/passwd newer than datastore"
OLD, NEW = "old-password", "new-password"
A_WHILE = 30 if REAL_BINARY else 3  # For what must not happen.
FLAVOURS = [
    pytest.param({}, id="new"),
    pytest.param({"dialect": "old"}, id="old", marks=[stand_in_only("the old dialect"), LONG]),
    pytest.param({"distribution": "rke2"}, id="rke2", marks=[stand_in_only("RKE2"), LONG]),
]


def own(server, name):
    return server.path(f"{server.server_dir}/{name}")


def count(server, pattern):
    return len(list(own(server, "").glob(pattern)))


def refusal(server, *arguments):
    status, log = reset(server, *arguments)
    assert status == 1, log
    return log


def succeeds(server, *arguments, **options):
    status, log = reset(server, *arguments, **options)
    assert (status, RESET_DONE in log) == (0, True), log
    return log


def password_secret(cluster, host):
    status, secret = cluster.api("GET", f"{SECRETS}/{host.name}.node-password.{host.program}")
    return secret["metadata"]["uid"] if status == 200 else None


def give_token(agent, token):
    agent.write(agent.config_file, agent.read(agent.config_file).replace(agent.configured_token(), token))


def node_in(snapshot, name):
    """The name and the kubelet's version, from Kubernetes's protobuf."""
    value = bolt.live_values(snapshot, "/registry/minions/")[f"/registry/minions/{name}"]
    assert value[:4] == b"k8s\0"

    def at(*numbers):
        found = value[4:]
        for number in numbers:
            found = dict(bolt.protobuf(found))[number]
        return found.decode()

    return at(2, 1, 1), at(2, 3, 7, 7)


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_row_27_a_snapshot_from_before_a_rotation_and_the_way_back_of_each_node(lab, flavour):
    cluster = lab.cluster(["config", {"layout": "config", "config": {"cluster-init": True}}], **flavour)
    first, peer = cluster.servers
    cluster.wait_alive(first, peer)
    secret = first.wait_for(lambda: password_secret(cluster, first), "has no node password")
    nodes, member = cluster.nodes(), own(first, "db/etcd/name").read_text()
    snapshot = take_snapshot(first)
    assert node_in(first.path(snapshot), "s2") == ("s2", nodes["s2"]["status"]["nodeInfo"]["kubeletVersion"])
    late = cluster.add_agent("bootstrap")
    assert first.put_token(OLD, NEW) == 200
    for server in cluster.servers:
        server.stop()

    assert "cannot perform cluster-reset while server URL is set" in refusal(peer, snapshot)

    # The status is 1 or 0, as two parts of k3s race to find the token wrong.
    log = reset(first, snapshot, f"--token={NEW}")[1]
    assert (E1 in log, RESET_DONE in log) == (True, False)
    assert (count(first, "db/etcd-old-*"), count(first, "db/reset-flag"), count(first, "tls-*")) == (1, 1, 0)

    log = succeeds(first, snapshot)
    assert ("Shutdown request received" in log.split(RESET_DONE)[0].splitlines()[-1]) == ("dialect" not in flavour)
    assert (count(first, "db/etcd-old-*"), count(first, "db/reset-flag"), count(first, "tls-*")) == (2, 1, 1)
    assert own(first, "db/etcd/name").read_text() != member
    assert "membership was previously reset" in refusal(first)

    first.start()
    assert first.accepts_server(OLD)
    first.wait_for(lambda: not count(first, "db/reset-flag"), "keeps the flag")
    first.wait_for(lambda: password_secret(cluster, first) != secret, "keeps its node password")

    peer.start(wait=False)
    time.sleep(A_WHILE)
    assert (peer.is_active(), peer.is_serving(), voters(first)) == (False, False, ["s1"])
    peer.stop()
    drop_data(peer)
    peer.start()
    cluster.wait_alive(first, peer)
    assert voters(first) == ["s1", "s2"]
    assert {name: node["metadata"]["uid"] for name, node in cluster.nodes().items()} == {
        name: node["metadata"]["uid"] for name, node in nodes.items()
    }

    assert (late.is_active(), cluster.lease_renewed(late.name)) == (True, 0)
    late.fails_to_start("Waiting to retrieve agent configuration")
    give_token(late, OLD)
    late.start()
    cluster.wait_alive(late)
    assert password_secret(cluster, late)


@LONG
def test_a_bootstrap_token_helps_an_agent_with_no_node_only_once_its_certificate_is_gone(lab):
    cluster = lab.cluster(["config"])
    snapshot = take_snapshot(cluster["s1"])
    late = cluster.add_agent("bootstrap")
    restore_by_hand(cluster, snapshot, OLD)
    give_token(late, cluster.bootstrap_token())

    late.stop()
    since = time.time()
    late.start(wait=False)
    late.wait_for_log("with Body length 0", since, times=3)
    late.stop()
    late.path("/var/lib/rancher/k3s/agent/client-kubelet.crt").unlink()
    late.start()

    cluster.wait_alive(late)


@LONG
def test_c1_to_c4_and_what_a_failed_reset_leaves(lab):
    cluster = lab.cluster([])
    server = cluster.bare_host("server")
    server.install(cluster.build)
    settings = {**server.network_settings(), "cluster-init": True}
    layouts.lay_out(server, "config", OLD, settings, flags_for_another_address(server))
    server.start()
    snapshot, packed = take_snapshot(server), take_snapshot(server, "packed", compress=True)
    with zipfile.ZipFile(server.path(packed)) as archive:
        assert [f"{name}.zip" for name in archive.namelist()] == [server.path(packed).name]
    assert "address already in use" in refusal(server, snapshot)
    server.stop()

    assert f"db/snapshots{packed}: no such file or directory" in refusal(server, packed)
    assert "snapshot path does not exist" in refusal(server, server.path(packed).name)
    s3 = ["--etcd-s3", "--etcd-s3-endpoint=127.0.0.1:9", "--etcd-s3-bucket=none", "--etcd-s3-timeout=2s"]
    assert f"Retrieving etcd snapshot {snapshot} from S3" in refusal(server, snapshot, *s3)
    assert "snapshot path does not exist" in refusal(server, "/absent", "--agent-token=other")
    assert "other,node" in own(server, "cred/passwd").read_text()
    assert not count(server, "db/etcd-old-*")

    whole = server.path(snapshot).read_bytes()
    server.write("/var/damaged", whole[:-1] + bytes([whole[-1] ^ 1]))
    assert "expected sha256" in refusal(server, "/var/damaged")
    assert (count(server, "db/etcd-old-*"), count(server, "db/etcd/member/wal")) == (1, 0)

    succeeds(server, snapshot, *s3, "--etcd-s3=false", as_service=False)
    server.fails_to_start("this server is not a member of the etcd cluster")
    own(server, "db/reset-flag").unlink()
    succeeds(server)
    server.start()
    assert voters(server) == ["s1"]
    server.stop()

    layouts.write_config(server, {**settings, "token": OLD, "agent-token": "other", "log": "/var/log/own.log"})
    shutil.rmtree(own(server, "db/etcd"))
    own(server, "cred/passwd").unlink()
    succeeds(server, snapshot, "--log=")
    layouts.write_config(server, {**settings, "token": OLD, "agent-token": "other"})
    server.fails_to_start(E4)
    own(server, "cred/passwd").unlink()
    server.start()
    assert server.accepts_node("other")


@LONG
def test_hosts_that_never_started_take_the_place_of_lost_servers(lab):
    cluster = lab.cluster(["config"] * 2)
    lost, peer = cluster.servers
    peer.wait_for(lambda: password_secret(cluster, peer), "has no node password")
    content, ca = lost.path(take_snapshot(lost)).read_bytes(), cluster.ca_hash
    for server in cluster.servers:
        server.stop()
    fresh = cluster.bare_host("server")
    fresh.install(cluster.build)
    settings = fresh.network_settings()
    layouts.lay_out(fresh, "token-file", OLD, {**settings, "server": lost.url})
    fresh.write("/var/snapshot", content)
    cluster.servers[:] = [fresh, peer]

    assert "token does not exist, please pass --token" in refusal(fresh, "/var/snapshot", "--server=")
    succeeds(fresh, "/var/snapshot", "--server=", "--token=the-file-wins")
    assert cluster.ca_hash != ca  # server/token names a CA that the snapshot's has replaced.
    fresh.start()
    assert (cluster.ca_hash, fresh.accepts_server(OLD)) == (ca, True)

    shutil.rmtree(peer.path("/var/lib/rancher/k3s"))
    peer.path("/etc/rancher/node/password").unlink()
    peer.write(peer.config_file, peer.read(peer.config_file).replace(lost.url, fresh.url))
    secret = password_secret(cluster, peer)
    peer.start()
    cluster.wait_alive(fresh, peer)
    assert (voters(fresh), password_secret(cluster, peer)) == (["s2", "s3"], secret)

    assert cluster.api("DELETE", f"{SECRETS}/s2.node-password.k3s")[0] == 200
    peer.restart()
    peer.wait_for(lambda: password_secret(cluster, peer), "gets no new node password")


@LONG
def test_two_peers_that_keep_their_data_carry_on_as_a_cluster_of_their_own(lab):
    cluster = lab.cluster(["config"] * 3)
    first, *peers = cluster.servers
    snapshot, later = take_snapshot(first), cluster.bootstrap_token()
    for server in cluster.servers:
        server.stop()
    succeeds(first, snapshot)
    first.start()

    for peer in peers:
        peer.start(wait=False)
    for peer in peers:
        peer.wait_ready()

    path = f"{SECRETS}/bootstrap-token-{later[:6]}"
    assert [cluster.api("GET", path, server=server)[0] for server in cluster.servers] == [404, 200, 200]
    assert (voters(first), voters(peers[0])) == (["s1"], ["s1", "s2", "s3"])


@LONG
def test_with_no_token_configured_a_reset_takes_it_from_passwd_and_not_from_the_token_file(lab):
    cluster = lab.cluster(["none"])
    server = cluster["s1"]
    snapshot, saved = take_snapshot(server), own(server, "token").read_text()
    assert server.put_token(OLD, NEW) == 200
    server.stop()

    own(server, "token").write_text(saved)
    assert E1 in reset(server, snapshot)[1]
    assert own(server, "token").read_text() == saved.replace(OLD, NEW)

    restore_by_hand(cluster, snapshot, OLD)
    assert server.accepts_server(OLD)


@LONG
def test_a_sqlite_server_starts_on_a_replaced_database_without_its_passwd(lab):
    cluster = lab.cluster(["config"], datastore="sqlite")
    server, copy = cluster["s1"], lab.directory / "copy.db"
    with contextlib.closing(sqlite3.connect(own(server, "db/state.db"))) as database:
        database.execute("VACUUM INTO ?", [str(copy)])
    cluster.bootstrap_token()
    time.sleep(3)  # k3s lets files be that much newer.
    assert server.put_token(OLD, NEW) == 200
    server.stop()

    for file in own(server, "db").glob("state.db*"):
        file.unlink()
    shutil.copy(copy, own(server, "db/state.db"))
    server.fails_to_start(E4)
    own(server, "cred/passwd").unlink()
    server.start()

    assert (server.accepts_server(OLD), cluster.bootstrap_tokens()) == (True, {})
