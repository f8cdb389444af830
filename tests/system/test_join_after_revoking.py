"""Who `join` lets in after a revocation, judged by what k3s shows."""

from support.cluster_checks import state_of
from support.joining import inventory_of, system_host
from support.system_runs import run


def test_an_agent_that_was_offline_comes_back_and_one_that_was_revoked_does_not(lab):
    cluster = lab.cluster(["config"], ["bootstrap", "env", "bootstrap"], agent_token="workers-s3cret-9be0")
    *offline, thief = cluster.agents
    confirmed = {"k3stoken_confirm": True, "k3stoken_ignore_nodes": ["a1", "a2"]}
    only_server = lab.inventory(cluster.servers)
    for mode, nodes in (("clients", ["a3"]), ("everything", [])):
        for agent in offline:
            agent.stop()
        run("revoke", only_server, k3stoken_revoke=mode, k3stoken_revoke_nodes=nodes, **confirmed).succeeded()
        offline[0].start(wait=False)
        files = thief.files()

        run("join", cluster.inventory).failed("a1: missed a change of CAs", "This host was revoked")

        cluster.wait_alive(*offline)
        assert set(cluster.nodes()) == {"s1", "a1", "a2"}
        assert (thief.files(), cluster.bootstrap_tokens()) == (files, {})
    cluster.agents.remove(thief)
    before, server = state_of(cluster), system_host(cluster, "server")
    run("join", inventory_of(cluster)).succeeded()
    assert all(state_of(cluster)[agent.name] == before[agent.name] for agent in offline)
    assert len({each.read(f"{server.server_dir}/k3stoken/revoke.json") for each in cluster.servers}) == 1
