"""`revoke` as a user runs it. The fleets that real k3s can be are in tests/system."""

import json
import os
import shutil
import stat

import pytest
import yaml
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import NodeError
from lab.cluster import SECRETS
from lab.standin import pki
from support.cluster_checks import server_token, state_of
from support.frontends import playbook, plugin
from support.marks import LONG
from support.revoking import RevokeDriver, StolenCertificates, ca_keys_of
from support.stores import VAULT, vault_password
from support.workload import PODS, Workload

WORKERS = "workers-s3cret"


def add_pod(cluster, name, owner=None, **spec):
    owners = [{"kind": owner, "name": name, "controller": True}] if owner else []
    spec = {"nodeName": "a1", "containers": [{"command": ["python3", "-c", "import signal; signal.pause()"]}], **spec}
    assert cluster.api("POST", PODS, {"metadata": {"name": name, "ownerReferences": owners}, "spec": spec})[0] == 201


def test_everything_asks_first_shows_no_secret_and_hands_over(lab, tmp_path):
    cluster = lab.cluster(["config"], ["env", "env"], datastore="sqlite", agent_token=WORKERS)
    server = cluster["s1"]
    before = state_of(cluster)
    stolen_certificates = StolenCertificates.of_admin(cluster)
    old_hash = cluster.ca_hash
    workload = Workload(cluster, replicas=1, min_available=0)
    [owned] = workload.processes()
    for name, owner in (("bare", None), ("of-job", "Job")):
        add_pod(cluster, name, owner)
    add_pod(cluster, "tokenless", "ReplicaSet", automountServiceAccountToken=False)
    kubeconfig, vault, temporary = (tmp_path / name for name in ("admin", "vault.yml", "tmp"))
    kubeconfig.write_text("another cluster")
    vault.write_bytes(VAULT.encrypt(f"k3stoken_server_token: K10{old_hash}::server:{cluster.token}\n"))
    temporary.mkdir()
    gone = {"ansible_connection": "ssh", "ansible_host": "127.0.0.1", "ansible_port": lab.hosts.port()}
    command = ["revoke", "-i", lab.inventory(cluster.hosts, a2=gone), "--everything", "--node", "a2", "--restart-pods"]
    command += ["--write-kubeconfig", kubeconfig, *vault_password(tmp_path)]
    command += ["-e", json.dumps({"k3stoken_vault_file": str(vault), "k3stoken_settle": 0.5})]

    unconfirmed = plugin(*command)

    assert unconfirmed.returncode == 1
    for phrase in ("DIES: every client certificate", "API WILL BE DOWN", "To go back", "--yes"):
        assert phrase in unconfirmed.stdout + unconfirmed.stderr
    assert state_of(cluster) == before

    done = plugin(*command, "--yes", "-vvvv", env={**os.environ, "TMPDIR": str(temporary)})

    output = done.stdout + done.stderr
    assert done.returncode == 0, output[-4000:]
    assert stolen_certificates.statuses() == {401}
    assert state_of(cluster)["a2"] == before["a2"]
    assert set(cluster.nodes()) == {"s1", "a1"}
    stored = yaml.safe_load(VAULT.decrypt(vault.read_bytes()))
    assert stored["k3stoken_server_token"] == f"K10{cluster.ca_hash}::server:{server_token(server)}"
    admin_key = yaml.safe_load(kubeconfig.read_text())["users"][0]["user"]["client-key-data"]
    key_lines = [key.splitlines()[1] for key in ca_keys_of(server).values()]
    secrets = [cluster.token, WORKERS, server_token(server), admin_key[60:120], *key_lines]
    assert not [secret for secret in secrets if secret in output]
    assert not list(temporary.iterdir())
    assert plugin("list", "--kubeconfig", kubeconfig).returncode == 0
    assert stat.S_IMODE(kubeconfig.stat().st_mode) == 0o600
    assert (tmp_path / "admin.old-1").read_text() == "another cluster"
    [replacement] = workload.processes()
    left = {pod["metadata"]["name"] for pod in cluster.api("GET", PODS)[1]["items"]}
    assert left == {"bare", "of-job", "tokenless", replacement} - {owned}
    assert replacement != owned
    assert "must restart: default/bare, default/of-job." in output
    assert "does NOT undo" in output


def test_a_server_that_still_accepts_an_old_credential_is_a_failure(lab):
    cluster = lab.cluster(["config"], datastore="sqlite")
    token_id, secret = cluster.bootstrap_token().split(".")

    def put_it_back(_, wave):
        if wave and wave.step.name == "verify-old-credentials-refused":
            data = {"token-id": token_id, "token-secret": secret, "usage-bootstrap-authentication": "true"}
            body = {"type": "bootstrap.kubernetes.io/token", "metadata": {"name": f"bootstrap-token-{token_id}"}}
            assert cluster.api("POST", SECRETS, {**body, "stringData": data})[0] == 201

    with pytest.raises(NodeError, match="does not refuse the old bootstrap token"):
        RevokeDriver(cluster).run(put_it_back)

    assert "refuses the old client certificate, bootstrap token" in RevokeDriver(cluster).run().said


@LONG
def test_an_owner_of_a_custom_ca_supplies_one_under_a_new_root(lab, tmp_path):
    cluster = lab.cluster(["config"], ["env"], custom_ca=True)
    server, stolen_certificates, folder = cluster["s1"], StolenCertificates.of_admin(cluster), tmp_path / "new"
    shutil.copytree(server.path(f"{server.server_dir}/tls"), folder)
    given = {"k3stoken_confirm": True, "k3stoken_ca_dir": str(folder)}
    playbook("revoke", cluster.inventory, k3stoken_confirm=True).failed("of its owner's own", "k3stoken_ca_dir")
    playbook("revoke", cluster.inventory, **given).failed("share a certificate with the old tls/client-ca.crt")
    root = pki.issue("new-root", ca=True)
    for name in ("server-ca", "client-ca", "request-header-ca", "etcd/server-ca", "etcd/peer-ca"):
        pki.save(folder / name, pki.issue(name, root, ca=True))

    playbook("revoke", cluster.inventory, k3stoken_revoke="everything", **given).succeeded()

    assert server.read(f"{server.server_dir}/tls/client-ca.crt") == (folder / "client-ca.crt").read_text()
    assert stolen_certificates.statuses() == {401}
    cluster.wait_alive(*cluster.hosts)
