"""What looks done and is not: a stale CA hash, and a token that comes back once its server is up."""

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import NodeError
from ansible_collections.k3stoken.fleet.plugins.module_utils._server.start_service import ServiceStart
from support.cluster_checks import assert_lasts
from support.plan_driver import Driver


def test_sync_writes_the_right_ca_hash_on_servers_and_agents(lab):
    cluster = lab.cluster(["config"], ["env"], datastore="sqlite")
    right = f"K10{cluster.ca_hash}::server:{cluster.token}"
    stale = right.replace(cluster.ca_hash, "0" * 64)
    cluster["s1"].set_token(stale)
    environment = "/etc/systemd/system/k3s-agent.service.env"
    cluster["a1"].write(environment, f"K3S_TOKEN={stale}\n")

    Driver(cluster, goal="sync").run()

    assert [host.configured_token() for host in cluster.hosts] == [right, right]
    assert not Driver(cluster, goal="sync").plan.waves


def test_a_server_that_serves_the_new_token_with_the_old_one_back_in_its_file_fails_each_run(lab, monkeypatch):
    cluster = lab.cluster(["config"], datastore="sqlite")
    server, wait_until_steady = cluster["s1"], ServiceStart.wait_until_steady
    config = server.read(server.config_file)

    def then_restore(*arguments):
        wait_until_steady(*arguments)
        server.write(server.config_file, config)

    with monkeypatch.context() as patch:
        patch.setattr(ServiceStart, "wait_until_steady", then_restore)
        for _ in range(2):
            with pytest.raises(NodeError, match=f"is back in {server.config_file}. Something outside"):
                Driver(cluster, new_token="the-next-password").run()

    Driver(cluster).run()
    assert_lasts(cluster, "the-next-password", cluster.token)
