"""Hold the stand-in and real k3s to one list: what `secrets-encrypt` does, and what anonymous access changes."""

from lab.standin import client, pki
from support.encrypted_secrets import (
    ENCRYPTED,
    OWN_SECRETS,
    Secrets,
    key_names_at_rest,
    keys_of,
    put_stage,
    wait_for_stage,
)
from support.marks import LONG, only_on
from support.revoking import status_at

pytestmark = [only_on("k3s"), LONG]


def test_the_single_stage_leaves_a_peer_unable_to_read_and_writing_under_the_dropped_key(lab):
    cluster = lab.cluster([ENCRYPTED] * 2)
    first, peer = cluster.servers
    wait_for_stage(peer, "start")
    secrets = Secrets(cluster, 1)
    [earlier] = secrets.written
    assert put_stage(first, "rotate") == 400

    assert put_stage(first, "rotate_keys") == 200

    [new] = keys_of(first)
    assert list(keys_of(peer)) == ["aescbckey"]
    assert key_names_at_rest(cluster) == {new}
    assert first.ask("encrypt/status")["hasherror"] == "hash does not match between s1 and s2"
    assert cluster.api("GET", f"{OWN_SECRETS}/{earlier}", server=peer)[0] == 500
    assert secrets.add(peer)
    assert key_names_at_rest(cluster) == {new, "aescbckey"}


def test_row_31_with_anonymous_access_only_a_wrong_password_is_forbidden(lab, tmp_path):
    config = {"kube-apiserver-arg": ["anonymous-auth=true"]}
    server = lab.cluster([{"layout": "config", "config": config}], datastore="sqlite")["s1"]
    stranger = pki.save(tmp_path / "stranger", pki.issue("admin", pki.issue("ca", ca=True), groups=["system:masters"]))

    assert server.request("GET", "token", client.basic("server", "retired"))[0] == 403
    assert server.request("GET", "readyz", client.basic("node", "retired"))[0] == 403
    assert server.request("GET", "readyz", {"Authorization": "Bearer abcdef.0123456789abcdef"})[0] == 401
    assert {status_at(server, path, stranger) for path in ("/v1-k3s/readyz", "/api")} == {401}
    assert status_at(server, "/api/v1/nodes") == 403
