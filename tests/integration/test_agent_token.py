"""Setting, changing and removing the separate agent token."""

import time

import pytest
from support.cluster_checks import assert_on_token
from support.frontends import playbook
from support.marks import long
from support.plan_driver import Driver


def assert_holds(cluster, token, refused):
    for _ in range(2):
        for server in cluster.servers:
            server.restart()
    assert all(server.accepts_node(token) and not server.accepts_node(refused) for server in cluster.servers)
    assert all(agent.configured_token().endswith(token) for agent in cluster.agents)
    assert cluster.node_is_ready(cluster.add_agent("config", token).name)


@pytest.mark.parametrize(("datastore", "servers"), [long("etcd", ["flag", "config", "env"]), ("sqlite", ["none"])])
def test_set_change_and_remove(lab, datastore, servers):
    cluster = lab.cluster(servers, ["env"], datastore=datastore, dialect="old")
    time.sleep(3)  # Or k3s would not mind a newer passwd file.

    if datastore == "sqlite":
        run = playbook("rotate", cluster.inventory, "-vvvv", k3stoken_rotate="agent", k3stoken_new_token="first-s3cret")
        assert "Rotate that next" in run.succeeded().output
        assert "first-s3cret" not in run.output
    else:
        Driver(cluster, goal="agent", new_token="first-s3cret").run()
    assert_holds(cluster, "first-s3cret", cluster.token)
    assert not Driver(cluster, goal="agent", new_token="first-s3cret").plan.locking

    Driver(cluster, goal="agent", new_token="second").run()
    assert_holds(cluster, "second", "first-s3cret")

    Driver(cluster, goal="agent", remove_agent_token=True).run()
    assert_holds(cluster, cluster.token, "second")
    assert_on_token(cluster, cluster.token, "second")
