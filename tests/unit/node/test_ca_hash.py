"""A K10 token whose hash is that of an earlier CA."""

import hashlib

import pytest
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli.node import _ca_hash
from lab.standin import pki
from support.cli import cli
from support.https_servers import https_server
from support.node_trees import CONFIG, UNIT, contents, node_in, plant, unit

CA = pki.issue("rotated", ca=True)
HASH, STALE = hashlib.sha256(CA[0]).hexdigest(), "0" * 64
CA_FILE = "/var/lib/rancher/k3s/agent/server-ca.crt"
BOOTSTRAP = "abcdef.0123456789abcdef"


@pytest.mark.parametrize(
    ("held", "given", "written"),
    [
        ("server:same", f"K10{HASH}::server:same", "server:same"),
        ("node:same", "same", "node:same"),
        ("server:old", "new", "server:new"),
        (BOOTSTRAP, f"K10{HASH}::{BOOTSTRAP}", BOOTSTRAP),
        (BOOTSTRAP, "new", "node:new"),
    ],
    ids=lambda token: token and token.rpartition("::")[2],  # Each process makes its own CA.
)
def test_set_token_writes_the_hash_once(tmp_path, held, given, written):
    plant(tmp_path, {UNIT: unit(), CONFIG: f"token: 'K10{STALE}::{held}'\n", CA_FILE: CA[0]})

    first, second = (cli("node", "set-token", given, "--root", tmp_path) for _ in range(2))

    assert contents(tmp_path)[CONFIG].decode() == f"token: 'K10{HASH}::{written}'\n"
    assert "CA hash" in first.out
    assert ("already has" in first.err, "already has" in second.err) == (False, True)


def test_an_agent_that_still_has_the_earlier_ca_takes_the_hash_that_its_server_shows(tmp_path):
    earlier = pki.issue("earlier", ca=True)[0]
    with https_server(lambda _: (200, CA[0]), CA) as server:
        node = node_in(tmp_path, {UNIT: unit(f"agent -s {server.url} -t pw"), CA_FILE: earlier})
        node.machine.locate = lambda path: f"{tmp_path}{path}"
        node.machine.root = "/"

        assert _ca_hash(node, f"K10{HASH}::node:pw") == HASH
        assert _ca_hash(node, f"K10{STALE}::node:pw") == hashlib.sha256(earlier).hexdigest()
