"""The command of a reset is the service's own, without its secrets."""

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.restore.cluster_reset import reset_command
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.join_settings import set_server
from support.node_trees import CONFIG, ENV, UNIT, contents, node_in, unit

OURS = "--log= --token-file=/t --etcd-s3=false --cluster-reset --cluster-reset-restore-path=/s"


@pytest.mark.parametrize(
    ("arguments", "config", "expected"),
    [
        ("server --node-ip 10.0.0.5 -c /etc/own.yaml", "", "server --node-ip 10.0.0.5 -c /etc/own.yaml --server="),
        ("--debug server -t s3cret --agent-token=s3cret --docker", "", "--debug server --docker --server="),
        ("server -s https://a:6443 --etcd-s3 --etcd-s3-secret-key s3cret -d /srv", "", "server -d /srv --server="),
        ("server --kubelet-arg=--v=2 --token-file /f -l /log", "s: https://a:6443", "server --kubelet-arg=--v=2 --s="),
    ],
)
def test_flags(tmp_path, arguments, config, expected):
    node = node_in(tmp_path, {UNIT: unit(arguments), CONFIG: config, "/f": "s3cret"})

    assert " ".join(reset_command(node, "/s", "/t")[1:]) == f"{expected} {OURS}"


@pytest.mark.parametrize(
    "files",
    [
        {UNIT: unit("server --server 'https://lb:6443'")},
        {UNIT: unit("server"), ENV: "K3S_URL=https://lb:6443\n"},
        {UNIT: unit("server"), CONFIG: "server: https://lb:6443  # ours\n"},
        {UNIT: unit("server --cluster-init")},
    ],
)
def test_a_server_is_pointed_at_the_first_server_and_back(tmp_path, files):
    node = node_in(tmp_path, files)
    own = node.server_url

    pointed = set_server(node, "https://[fd00::1]:6443")

    assert pointed.server_url == "https://[fd00::1]:6443"
    assert set_server(pointed, own).server_url == own
    assert contents(tmp_path).keys() == files.keys()
