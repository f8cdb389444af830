"""A fleet comes back from a snapshot, judged by what k3s shows."""

import re
import shutil
import time

from lab.bucket import start_bucket
from support.cluster_checks import readable_by_others, server_token, watching_arguments
from support.joining import inventory_of, system_host, voters
from support.manual_reset import flags_for_another_address, restore_by_hand
from support.marks import VARIANT, only_on
from support.restoring import assert_whole, mark, marks, snapshot_between_marks
from support.revoking import StolenCertificates, ca_keys_of
from support.system_runs import run

NEW, WORKERS = "current-s3cret-41c7", "workers-s3cret-9be0"
OLD = "snapshots-s3cret-07aa"


def restore(cluster, *arguments, inventory=None, **variables):
    return run("restore", inventory or cluster.inventory, *arguments, k3stoken_confirm=True, **variables)


def rotate_by_hand(cluster):
    """Quicker than the playbook, and it leaves no keyring."""
    assert cluster["s1"].put_token(cluster.token, NEW) == 200
    time.sleep(2)  # A restart reads etcd's file, which etcd writes a moment after it has answered.
    for host in cluster.hosts:
        host.set_token(NEW)
    cluster.restart_all()
    for server in cluster.servers:
        server.wait_serving()


def test_three_servers_from_a_zip_from_before_both_tokens_were_rotated(lab):
    cluster = lab.cluster(["flag", "config", "none"], ["env"], token=OLD)
    zipped = snapshot_between_marks(cluster, cluster["s2"], compress=True)
    cluster.add_agent("bootstrap")  # It has no Node in the snapshot, and its token is not there either.
    run("rotate", cluster.inventory, k3stoken_new_token=NEW).succeeded()
    run("rotate", cluster.inventory, k3stoken_rotate="agent", k3stoken_new_token=WORKERS).succeeded()

    with watching_arguments() as command_lines:
        done = restore(cluster, "-vvvv", k3stoken_snapshot=zipped.rpartition("/")[2]).succeeded()

    assert marks(cluster) == {"before"}
    assert_whole(cluster, NEW, OLD, restarts=2)
    assert voters(cluster["s1"]) == ["s1", "s2", "s3"]
    assert all(server.accepts_node(WORKERS) and not server.accepts_node(OLD) for server in cluster.servers)
    assert not cluster.bootstrap_tokens()
    ours = [line for line in command_lines if "--cluster-reset" in line]
    assert not [text for text in [done.output, *ours] for secret in (OLD, NEW, WORKERS) if secret in text]
    assert not readable_by_others(cluster.hosts, OLD, NEW, WORKERS)


def test_with_every_server_down_and_the_first_one_lost(lab):
    cluster = lab.cluster(["config"] * 3, ["env"], token=OLD)
    snapshot_between_marks(cluster, cluster["s3"])
    lost = cluster.servers.pop(0)
    for server in [lost, *cluster.servers]:
        server.stop()
    shutil.rmtree(cluster["s2"].path(f"{lost.server_dir}/db"))

    done = restore(cluster, k3stoken_snapshot="latest").succeeded()

    assert marks(cluster) == {"before"}
    assert voters(cluster["s3"]) == ["s2", "s3"]
    assert "The restored data has Nodes that were not in this run: s1" in done.output
    assert_whole(cluster, OLD, NEW)

    cluster.servers.insert(0, lost)
    run("sync", cluster.inventory).succeeded()

    assert voters(lost) == ["s1", "s2", "s3"]
    assert marks(cluster) == {"before"}


@only_on("k3s")
def test_from_the_bucket_with_the_services_own_address_and_config_file(lab):
    """C1, C3 and C4. The token differs from the snapshot's too, and no keyring has that one."""
    bucket = start_bucket(lab)
    cluster = lab.cluster([], token=OLD)
    server = cluster.add_server("flag", config=bucket.settings, wait=False)
    server.stop()
    shutil.rmtree(server.path(server.server_dir), ignore_errors=True)
    server.path(server.config_file).rename(server.path("/etc/elsewhere.yaml"))
    own_flags = "".join(
        f"\t'{flag}' \\\n"
        for flag in ["--config=/etc/elsewhere.yaml", f"--tls-san={server.address}", *flags_for_another_address(server)]
    )
    unit = "/etc/systemd/system/k3s.service"
    server.write(unit, server.read(unit).replace("\t'--token'", f"{own_flags}\t'--token'"))
    server.write(server.config_file, "cluster-init: false\n")
    server.start()
    zipped = server.path(snapshot_between_marks(cluster, server, compress=True))
    bucket.put(zipped.name, zipped.read_bytes())
    zipped.unlink()
    addresses = [member["peerURLs"] for member in server.members()]
    rotate_by_hand(cluster)

    with watching_arguments() as command_lines:
        done = restore(cluster, k3stoken_snapshot="latest", k3stoken_snapshot_token=OLD).succeeded()

    assert f"s3://backups/lab/k3s/{zipped.name}" in done.output
    assert marks(cluster) == {"before"}
    assert [member["peerURLs"] for member in server.members()] == addresses
    assert not [line for line in command_lines if "--cluster-reset" in line and (OLD in line or NEW in line)]
    assert_whole(cluster, NEW, OLD, restarts=2)


def test_sqlite_to_the_snapshots_token_and_back_to_what_it_replaced(lab):
    cluster = lab.cluster(["none"], ["env"], datastore="sqlite", token=OLD)
    mark(cluster, "before")
    run("rotate", cluster.inventory, k3stoken_new_token=NEW).succeeded()
    mark(cluster, "after")
    [before] = cluster["s1"].path(f"{cluster['s1'].server_dir}/db/snapshots").glob("*-before.db")

    done = restore(cluster, k3stoken_snapshot=before.name, k3stoken_keep_snapshot_token=True).succeeded()

    assert marks(cluster) == {"before"}
    assert_whole(cluster, OLD, NEW, restarts=2)

    way_back = re.search(r"To go back: .* -e k3stoken_snapshot=(\S+)", done.output)[1]
    restore(cluster, k3stoken_snapshot=way_back).succeeded()

    assert marks(cluster) == {"before", "after"}
    assert_whole(cluster, OLD, NEW)


def test_fresh_hosts_need_only_the_snapshot_and_its_token(lab, tmp_path):
    gone = lab.cluster(["config"], token=OLD, agent_token=WORKERS, prefix="x")
    shutil.copy(gone["xs1"].path(snapshot_between_marks(gone, gone["xs1"])), tmp_path / "snapshot")
    gone["xs1"].power_off()
    cluster = lab.cluster([])
    for role in ("server", "server", "server", "agent"):
        host = system_host(cluster, role)
        host.joining = {"k3stoken_config": host.network_settings()}

    restore(
        cluster,
        inventory=inventory_of(cluster),
        k3stoken_snapshot_src=str(tmp_path / "snapshot"),
        k3stoken_snapshot_token=OLD,
    ).succeeded()

    for host in cluster.hosts:
        host.write(host.config_file, "")
    assert marks(cluster) == {"before"}
    assert_whole(cluster, OLD, NEW, restarts=1)
    assert all(server.accepts_node(WORKERS) for server in cluster.servers)


def test_row_27_sync_finishes_a_reset_that_was_made_by_hand(lab):
    cluster = lab.cluster(["config"] * 3, ["env"])  # Its token will be in argv, where other tests look for theirs.
    snapshot = snapshot_between_marks(cluster, cluster["s1"])
    rotate_by_hand(cluster)
    restore_by_hand(cluster, snapshot, cluster.token)
    cluster["s1"].wait_serving()

    run("join", cluster.inventory).failed("no member of the cluster's etcd any more", "k3stoken.fleet.sync")
    run("sync", cluster.inventory).succeeded()

    assert voters(cluster["s1"]) == ["s1", "s2", "s3"]
    assert marks(cluster) == {"before"}
    assert_whole(cluster, cluster.token, NEW, restarts=1)


def test_split_roles_with_secrets_encryption(lab):
    encrypted = {"secrets-encryption": True}
    etcd_only = dict.fromkeys(["disable-apiserver", "disable-controller-manager", "disable-scheduler"], True)
    roles = [{"layout": "config", "config": {**encrypted, **role}} for role in (etcd_only, {"disable-etcd": True})]
    cluster = lab.cluster(roles, ["env"], token=OLD)
    snapshot = snapshot_between_marks(cluster, cluster["s1"])
    run("rotate", cluster.inventory, k3stoken_new_token=NEW).succeeded()

    restore(cluster, k3stoken_snapshot=snapshot).succeeded()

    assert marks(cluster) == {"before"}
    assert_whole(cluster, NEW, OLD)


def test_a_snapshot_from_before_everything_was_revoked_brings_the_old_cas_back(lab):
    cluster = lab.cluster(["flag", "config", "none"], ["bootstrap", "env"], token=OLD, agent_token=WORKERS)
    snapshot, stolen_certificates = snapshot_between_marks(cluster, cluster["s2"]), StolenCertificates.of_admin(cluster)
    before = ca_keys_of(cluster["s1"])
    run("revoke", cluster.inventory, k3stoken_revoke="everything", k3stoken_confirm=True).succeeded()
    token, revoked_hash = server_token(cluster["s1"]), cluster.ca_hash

    done = restore(cluster, k3stoken_snapshot=snapshot).succeeded()

    assert done.output.count("brings the revoked CAs back") >= 2
    assert marks(cluster) == {"before"}
    assert 401 not in stolen_certificates.statuses()
    assert all(ca_keys_of(server) == before for server in cluster.servers)
    settings = [text for host in cluster.hosts for path, (text, _) in host.files().items() if path.startswith("/etc")]
    assert not [text for text in settings if revoked_hash.encode() in text]
    assert_whole(cluster, token, OLD, restarts=1)


def test_a_fleet_comes_to_the_token_that_its_restored_database_needs(lab):
    cluster = lab.cluster(["config", "env"], datastore="postgres", token=OLD)
    mark(cluster, "before")
    database = cluster.database
    database.run(["runuser", "-u", "postgres", "--", "pg_dump", "--clean", "-f", "/tmp/dump", "k3s"])
    mark(cluster, "after")
    run("rotate", cluster.inventory, k3stoken_new_token=NEW).succeeded()
    for server in cluster.servers:
        server.stop()
    database.run(["runuser", "-u", "postgres", "--", "psql", "-q", "-f", "/tmp/dump", "k3s"])

    restore(cluster).succeeded()

    assert marks(cluster) == {"before"}
    assert server_token(cluster["s2"]) == NEW
    assert_whole(cluster, NEW, OLD, restarts=1)


@VARIANT
def test_a_database_from_before_a_revocation_takes_a_second_run(lab):
    cluster = lab.cluster(["config", "env"], ["bootstrap"], datastore="postgres", token=OLD)
    database, before = cluster.database, ca_keys_of(cluster["s1"])
    database.run(["runuser", "-u", "postgres", "--", "pg_dump", "--clean", "-f", "/tmp/dump", "k3s"])
    run("revoke", cluster.inventory, k3stoken_revoke="everything", k3stoken_confirm=True).succeeded()
    token = server_token(cluster["s1"])
    for server in cluster.servers:
        server.stop()
    database.run(["runuser", "-u", "postgres", "--", "psql", "-q", "-f", "/tmp/dump", "k3s"])

    restore(cluster).failed("if this data was taken before a revocation", "has another CA", "k3stoken_restore_again")
    restore(cluster, k3stoken_restore_again=True).succeeded()

    assert all(ca_keys_of(server) == before for server in cluster.servers)
    assert_whole(cluster, token, OLD, restarts=1)
