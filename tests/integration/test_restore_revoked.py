"""A restore is the way back from a revocation, wherever that stopped."""

import time

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._audit.fleet_checks import audit_fleet
from support.cluster_checks import server_token
from support.marks import long, variant
from support.plan_driver import Driver, Killed
from support.restoring import RestoreDriver, assert_whole, mark, marks
from support.revoking import RevokeDriver, StolenCertificates, ca_keys_of

WORKERS = "workers-s3cret"


def revoke_until(cluster, mode, restarts):
    """The controller dies as this many servers have been restarted onto the new CAs."""
    driver, seen = RevokeDriver(cluster, mode=mode, nodes=("a3",)), []

    def count(host, argv):
        if argv[1] == "restart" and driver.step.name in ("restart-with-new-cas", "wait-for-new-cas"):
            seen.append(host)
            if seen.index(host) >= restarts:
                raise Killed

    driver.command = count
    with pytest.raises(Killed):
        driver.run()
    return driver.plan.run


@pytest.mark.parametrize(
    ("mode", "datastore", "restarts"),
    [
        long("everything", "sqlite", None),
        long("clients", "sqlite", None),
        ("clients", "etcd", None),
        variant("everything", "etcd", None),
        variant("clients", "etcd", 1),
        variant("everything", "etcd", 0),
        long("everything", "etcd", 2),
    ],
)
def test_the_snapshot_taken_before_brings_the_old_cas_back(lab, mode, datastore, restarts):
    servers = ["config", "flag", "none"] if datastore == "etcd" else ["config"]
    cluster = lab.cluster(servers, ["bootstrap", "env", "env"], datastore=datastore, agent_token=WORKERS)
    mark(cluster, "before")
    stolen_certificates, before, thief = StolenCertificates.of_admin(cluster), ca_keys_of(cluster["s1"]), cluster["a3"]
    time.sleep(3)  # Only then does k3s take the new CAs for newer than the snapshot's.
    dead = None
    if restarts is None:
        RevokeDriver(cluster, mode=mode, nodes=("a3",)).run()
    else:
        dead = revoke_until(cluster, mode, restarts)
    [snapshot] = [path for s in cluster.servers for path in s.path(f"{s.server_dir}/db/snapshots").glob("*-before*")]
    token, stolen = server_token(cluster["s1"]), thief.configured_token()

    done = RestoreDriver(cluster, snapshot=snapshot.name, take_over=dead).run()

    assert "brings the revoked CAs back" in " ".join(done.plan.summary)
    assert marks(cluster) == {"before"}
    assert 401 not in stolen_certificates.statuses()
    assert all(ca_keys_of(server) == before for server in cluster.servers)
    assert thief.configured_token() == stolen
    sync = Driver(cluster, goal="sync")
    assert (sync.plan.refusals, sync.plan.before_agents + sync.plan.agents, list(sync.fleet.revoked)) == (
        [],
        [],
        ["a3"],
    )
    assert "revocation-undone" in {each["id"] for each in audit_fleet(sync.fleet, [], 0, 1)["findings"]}
    cluster.agents.remove(thief)
    assert_whole(cluster, token, "never-a-token", restarts=1)
    assert not [server for server in cluster.servers if server.accepts_node(WORKERS)]
    if restarts is not None:
        RevokeDriver(cluster, mode=mode, nodes=("a3",)).run()
        assert stolen_certificates.statuses() == {401}
