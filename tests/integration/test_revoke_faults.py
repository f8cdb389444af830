"""A revocation that is killed is finished by one rerun, from any controller. `make matrix` runs every case."""

import os

import pytest
from support.cluster_checks import keyring_of, server_token
from support.marks import LONG
from support.plan_driver import Driver, kill_at
from support.revoking import RevokeDriver, StolenCertificates, ca_keys_of

WHOLE = os.environ.get("K3STOKEN_FULL_MATRIX")
pytestmark = [] if WHOLE else pytest.mark.xdist_group("revoke-faults")

_START = [
    *["take-cluster-lock"] * 2,
    *("record-tokens-in-keyring", "save-snapshot", "record-revocation", "delete-tokens-and-nodes"),
]
_TOKENS = ["rewrite-server-token", *["restart-with-new-token"] * 3, "replace-cas", "prepare-for-new-cas"]
_END = [
    *("delete-tokens-and-nodes", "create-bootstrap-tokens", "reconnect-agent", "reconnect-agent", "wait-for-agent"),
    *("verify-old-credentials-refused", "save-snapshot", "verify-server-token", "list-nodes-and-members"),
]
WAVES = {
    "clients": [*_START, *_TOKENS, *["restart-with-new-cas"] * 3, *_END, "mark-revocation-done"],
    "everything": [
        *(*_START, "rotate-datastore-token", *_TOKENS, "restart-with-new-cas", "wait-for-new-cas"),
        *(*_END, "list-old-pods", "mark-revocation-done"),
    ],
}
# The step, and the how-manieth of its commands with this verb.
WITHIN = [
    ("clients", ("restart-with-new-cas", "restart", 2)),
    ("clients", ("reconnect-agent", "restart", 1)),
    ("everything", ("restart-with-new-token", "restart", 2)),
    ("everything", ("restart-with-new-cas", "restart", 2)),
    ("everything", ("restart-with-new-cas", "restart", 3)),
    ("everything", ("reconnect-agent", "restart", 1)),
]
MATRIX = [(mode, number) for mode, waves in WAVES.items() for number in range(len(waves) + 1)] + WITHIN
SAMPLE = [("everything", ("restart-with-new-cas", "restart", 2))]


@pytest.fixture(scope="module")
def cluster(shared_lab):
    return shared_lab.cluster(["flag", "config", "none"], ["env", "bootstrap"], agent_token="workers-s3cret")


def assert_whole(cluster):
    cluster.wait_alive(*cluster.hosts)
    assert len({tuple(ca_keys_of(server).values()) for server in cluster.servers}) == 1
    assert not cluster.bootstrap_tokens()
    assert "pending" not in {entry["state"] for entry in keyring_of(cluster["s2"])["tokens"]}
    assert not [path for server in cluster.servers for path in server.files() if "samples" in path]
    assert not Driver(cluster, goal="sync").plan.waves


@pytest.mark.parametrize(("mode", "moment"), MATRIX if WHOLE else SAMPLE, ids=str)
def test_one_rerun_finishes_a_revocation(cluster, mode, moment):
    name = f"stolen-{os.urandom(3).hex()}"
    assert cluster.api("POST", "/api/v1/nodes", {"metadata": {"name": name}})[0] == 201
    stolen_certificates = StolenCertificates.of_agent(cluster, cluster["a1"])
    agent_token = cluster["a1"].configured_token()
    token = server_token(cluster["s1"])
    first, was = RevokeDriver(cluster, mode=mode, nodes=(name,)), ca_keys_of(cluster["s1"])
    assert [wave.step.name for wave in first.plan.waves] == WAVES[mode]
    kill_at(first, moment)

    replaced = ca_keys_of(cluster["s1"]) if was != ca_keys_of(cluster["s1"]) else None

    RevokeDriver(cluster, mode=mode, nodes=(name,), take_over=first.plan.run).run()

    assert replaced in (None, ca_keys_of(cluster["s1"]))  # Not a second revocation.
    assert stolen_certificates.statuses() == {401}
    assert name not in cluster.nodes()
    for server in cluster.servers:
        assert not server.accepts_node(agent_token)
        assert server.accepts_server(token) == (mode == "clients")
    assert_whole(cluster)


@LONG
@pytest.mark.parametrize("rebooted", [False, True])
def test_a_replacement_whose_answer_was_lost(lab, rebooted):
    cluster = lab.cluster(["config"], ["env"], datastore="sqlite")
    server = cluster["s1"]
    stolen_certificates = StolenCertificates.of_admin(cluster)
    first = RevokeDriver(cluster, mode="everything")
    kill_at(first, [wave.step.name for wave in first.plan.waves].index("prepare-for-new-cas"))
    note = f"{server.server_dir}/k3stoken/revoke.json"
    server.write(note, server.read(note).replace('"replaced"', '"replacing"'))
    if rebooted:
        server.restart()
    assert "A revocation is half done" in " ".join(Driver(cluster, take_over=first.plan.run).plan.refusals)

    second = RevokeDriver(cluster, mode="everything", take_over=first.plan.run).run()

    assert (cluster.ca_hash == first.plan.ca_hash) == rebooted
    assert cluster.ca_hash == second.plan.ca_hash
    assert stolen_certificates.statuses() == {401}
    cluster.wait_alive(*cluster.hosts)


@LONG
def test_rke2_follows_the_same_plan(lab):
    cluster = lab.cluster(["config"] * 3, ["config"], distribution="rke2")
    stolen_certificates = StolenCertificates.of_admin(cluster)

    RevokeDriver(cluster, mode="everything").run()

    assert stolen_certificates.statuses() == {401}
    assert_whole(cluster)
