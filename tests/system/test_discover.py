"""A whole rotation with no inventory: the hosts are the cluster's own Nodes, reached over SSH."""

from support.cluster_checks import assert_on_token, server_token
from support.frontends import QUICK, plugin
from support.system_runs import TIMEOUTS


def test_discover_rotates_every_node(lab, tmp_path):
    cluster = lab.cluster(["config"], ["env"], datastore="sqlite")
    cluster.wait_alive(*cluster.hosts)
    server, ssh = cluster["s1"], cluster["s1"].variables()
    kubeconfig = tmp_path / "kubeconfig"
    kubeconfig.write_text(cluster.kubeconfig.read_text().replace("127.0.0.1", server.address))
    login = ["-u", "ops", "--private-key", ssh["ansible_ssh_private_key_file"], "-T", "30", "-f", "2"]
    login += ["--ssh-common-args", ssh["ansible_ssh_args"]]
    waits = [f"--extra-vars={name}={value}" for name, value in {**QUICK, **TIMEOUTS}.items()]

    rotation = plugin("rotate", "--discover", "--kubeconfig", kubeconfig, *login, *waits)

    output = rotation.stdout + rotation.stderr
    assert rotation.returncode == 0, output
    new = server_token(server)
    assert new != cluster.token
    assert_on_token(cluster, new, cluster.token)
    assert not [token for token in (new, cluster.token) if token in output]
