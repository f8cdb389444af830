"""An agent that the inventory lacks is named by the cluster itself."""

from support.cluster_checks import assert_on_token, server_token
from support.system_runs import run


def test_a_run_is_whole_only_with_every_node_or_the_users_word(lab):
    cluster = lab.cluster(["config"], ["config"], datastore="sqlite")
    cluster.wait_alive(*cluster.hosts)
    partial = lab.inventory(cluster.servers)

    run("audit", partial, k3stoken_fail_on="medium").failed("this Node is not in the run")
    rotation = run("rotate", partial).failed("may hold a retired token: a1", "k3stoken.fleet.sync")
    assert rotation.output.index("The run will end in an error") < rotation.output.index(": Take the cluster lock")

    assert (
        "Ignored as asked, and maybe on a retired token: a1"
        in run("sync", partial, k3stoken_ignore_nodes=["a*"]).succeeded().output
    )
    assert (
        "Left out, and maybe on a retired token: a1"
        in run("sync", cluster.inventory, "--limit", "server").succeeded().output
    )
    run("sync", partial).failed("may hold a retired token: a1")

    assert "retired token" not in run("sync", cluster.inventory).succeeded().output
    assert_on_token(cluster, server_token(cluster["s1"]), cluster.token)
