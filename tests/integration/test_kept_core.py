"""However a run ends, no host still keeps the compiled core."""

import pytest
from support.cluster_checks import assert_on_token
from support.frontends import playbook
from support.kept_cores import holders, watch_holders
from support.marks import LONG, long
from support.versions import ansible_bin

NEW = "new-password"


@pytest.mark.parametrize("release", [None, long("oldest"), long("newest")])
def test_after_a_refusal(lab, release):
    hosts = [lab.hosts.new(name) for name in ("s1", "s2")]
    started = [watch_holders(host) for host in hosts]
    for host in hosts:
        host.role = "server"

    playbook("rotate", lab.inventory(hosts), ansible_bin=ansible_bin(release)).failed("Nothing was changed")

    assert all(each() and not each() & holders() for each in started)


@LONG
def test_after_a_check_a_failure_and_a_finished_run(lab):
    cluster = lab.cluster(["config"], ["env"], datastore="sqlite")
    on_server, on_agent = map(watch_holders, cluster.hosts)

    playbook("rotate", cluster.inventory, "--check").succeeded()
    assert not on_server() | on_agent()

    # The store fails before any token changes, so the agent never gets its turn.
    playbook("rotate", cluster.inventory, k3stoken_store_command=["false"]).failed()
    assert on_agent()
    assert not (on_server() | on_agent()) & holders()

    run = playbook("rotate", cluster.inventory, k3stoken_new_token=NEW).succeeded()
    assert not (on_server() | on_agent()) & holders()
    assert "ok:" not in run.output.partition("Remove the compiled core")[2].partition("TASK")[0]


@LONG
def test_a_run_goes_on_though_the_core_vanishes_after_each_call(lab):
    cluster = lab.cluster(["config"], datastore="sqlite")
    started = watch_holders(cluster["s1"], end_at_once=True)

    playbook("rotate", cluster.inventory, k3stoken_new_token=NEW).succeeded()

    assert len(started()) > 1
    assert_on_token(cluster, NEW, cluster.token)
