"""A revocation that is killed is finished by one rerun, from any controller. `make matrix` runs every case."""

import os

import pytest
from support.cluster_checks import keyring_of, server_token
from support.copied_secrets import CopiedSecrets, assert_only_current_cas_published
from support.encrypted_secrets import Secrets
from support.half_done import OneCluster
from support.marks import LONG, variant
from support.plan_driver import Driver, kill_at
from support.revoking import RevokeDriver, StolenCertificates, ca_keys_of

WHOLE = os.environ.get("K3STOKEN_FULL_MATRIX")
pytestmark = [] if WHOLE else pytest.mark.xdist_group("revoke-faults")

_START = [
    *("take-cluster-lock", "take-cluster-lock", "record-tokens-in-keyring", "save-snapshot"),
    *("record-revocation", "record-revoked-keys", "delete-tokens-and-nodes"),
]
_TOKENS = ["rewrite-server-token", *["restart-with-new-token"] * 3]
_CAS = ["replace-cas", "prepare-for-new-cas", "restart-with-new-cas"]
_DELETIONS = ["delete-tokens-and-nodes", "unpublish-retired-cas"]
_AGENTS = ["create-bootstrap-tokens", "reconnect-agent", "reconnect-agent", "wait-for-agent"]
_END = ["verify-old-credentials-refused", "save-snapshot", "verify-server-token", "list-nodes-and-members"]
_ROLL = ["restart-with-encryption-keys"] * 3
_KEY = ["add-encryption-key", *_ROLL, "activate-encryption-key", *_ROLL, "reencrypt-secrets", *_ROLL]
_UP_TO_THE_KEY = [
    *(*_START, "rotate-datastore-token", *_TOKENS, "delete-node-passwords", *_CAS, "wait-for-new-cas"),
    *("restore-lost-files", *_DELETIONS, "delete-node-passwords", *_AGENTS),
]
WAVES = {
    "clients": [
        *(*_START, *_TOKENS, *_CAS, "restore-lost-files", *["restart-with-new-cas"] * 2),
        *(*_DELETIONS, *_AGENTS, *_END, "mark-revocation-done"),
    ],
    "everything": [*_UP_TO_THE_KEY, *_END, "list-old-pods", "mark-revocation-done"],
    "encrypted": [*_UP_TO_THE_KEY, *_KEY, *_END, "list-old-pods", "mark-revocation-done"],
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
# Until its encryption key's turn, an encrypted cluster goes the same way as any other.
_MOMENTS = {
    **{kind: range(len(WAVES[kind]) + 1) for kind in ("clients", "everything")},
    "encrypted": [
        _UP_TO_THE_KEY.index("wait-for-new-cas"),
        *range(len(_UP_TO_THE_KEY), len(_UP_TO_THE_KEY + _KEY) + 1),
    ],
}
MATRIX = WITHIN + [(kind, number) for kind, numbers in _MOMENTS.items() for number in numbers]
SAMPLE = [("everything", ("restart-with-new-cas", "restart", 2))]


@pytest.fixture(scope="module")
def cluster_for(new_lab, tmp_path_factory):
    with OneCluster(lambda: new_lab(tmp_path_factory.mktemp("lab"))) as kept:
        yield kept.lend


@pytest.fixture
def cluster(cluster_for, kind):
    config = {"secrets-encryption": kind == "encrypted"}
    servers = [{"layout": layout, "config": config} for layout in ("flag", "config", "none")]

    def build(lab):
        cluster = lab.cluster(servers, ["env", "bootstrap"], agent_token="workers-s3cret")
        Driver(cluster, goal="sync").run()
        return cluster

    with cluster_for(kind == "encrypted", build) as cluster:
        yield cluster


def assert_whole(cluster):
    cluster.wait_alive(*cluster.hosts)
    assert len({tuple(ca_keys_of(server).values()) for server in cluster.servers}) == 1
    assert not cluster.bootstrap_tokens()
    assert "pending" not in {entry["state"] for entry in keyring_of(cluster.servers[-1])["tokens"]}
    assert not [path for server in cluster.servers for path in server.files() if "samples" in path]
    assert not Driver(cluster, goal="sync").plan.waves


@pytest.mark.parametrize(("kind", "moment"), MATRIX if WHOLE else SAMPLE, ids=str)
def test_one_rerun_finishes_a_revocation(cluster, kind, moment):
    mode, secrets, copied = kind.replace("encrypted", "everything"), Secrets(cluster, 2), CopiedSecrets(cluster)
    name = f"stolen-{os.urandom(3).hex()}"
    assert cluster.api("POST", "/api/v1/nodes", {"metadata": {"name": name}})[0] == 201
    stolen_certificates = StolenCertificates.of_agent(cluster, cluster["a1"])
    agent_token = cluster["a1"].configured_token()
    token = server_token(cluster["s1"])
    first, was = RevokeDriver(cluster, mode=mode, nodes=(name,)), ca_keys_of(cluster["s1"])
    assert [wave.step.name for wave in first.plan.waves] == WAVES[kind]
    kill_at(first, moment)

    replaced = ca_keys_of(cluster["s1"]) if was != ca_keys_of(cluster["s1"]) else None

    RevokeDriver(cluster, mode=mode, nodes=(name,), take_over=first.plan.run).run()

    assert replaced in (None, ca_keys_of(cluster["s1"]))  # Not a second revocation.
    assert stolen_certificates.statuses() == {401}
    assert name not in cluster.nodes()
    for server in cluster.servers:
        assert not server.accepts_node(agent_token)
        assert server.accepts_server(token) == (mode == "clients")
    assert not [place for place in copied.still_in_use() if mode == "everything" or "/agent/" in place]
    assert_only_current_cas_published(cluster)
    secrets.assert_open()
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
@pytest.mark.parametrize("servers", [1, variant(3)])
def test_rke2_follows_the_same_plan(lab, servers):
    cluster = lab.cluster(["config"] * servers, ["config"], distribution="rke2")
    stolen_certificates = StolenCertificates.of_admin(cluster)

    RevokeDriver(cluster, mode="everything").run()

    assert stolen_certificates.statuses() == {401}
    assert_whole(cluster)
