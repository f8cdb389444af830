"""Hold the stand-in and real k3s to one list: what settings do, and what a server shows of them."""

import json
from pathlib import Path

from cryptography import x509
from lab.standin import client, critical
from support.marks import only_on, stand_in_only

pytestmark = only_on("k3s")
LOG = "/var/log/k3s.log"


def certified_name(host):
    certificate = x509.load_pem_x509_certificate(Path(host.certificate[0]).read_bytes())
    return certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)[0].value


def annotation(cluster, name, key):
    return json.loads(cluster.nodes()[name]["metadata"]["annotations"][f"{cluster['s1'].program}.io/node-{key}"])


def test_row_28_one_server_shows_its_settings_takes_its_host_name_and_logs_to_a_file(lab):
    variables = f"K3S_SYSTEM_DEFAULT_REGISTRY=registry.invalid\nK3S_KUBECONFIG_MODE=644\nK3S_AGENT_TOKEN={'a' * 20}\n"
    options = {"files": {"/etc/default/k3s": (variables, 0o600)}, "flags": ["--etcd-s3-secret-key=s3cret"]}
    cluster = lab.cluster([{"layout": "config", **options}], datastore="sqlite")
    server = cluster["s1"]
    cluster.wait_alive(server)

    assert certified_name(server) == "system:node:s1"
    assert cluster.kubeconfig.stat().st_mode & 0o777 == 0o644
    shown = annotation(cluster, "s1", "env")
    assert (shown["K3S_SYSTEM_DEFAULT_REGISTRY"], shown["K3S_AGENT_TOKEN"]) == ("registry.invalid", "********")
    assert annotation(cluster, "s1", "args")[-2:] == ["--etcd-s3-secret-key", "********"]
    config = json.loads(server.request("GET", "config", client.basic("node", "a" * 20))[1])
    assert config["SystemDefaultRegistry"] == "registry.invalid"
    assert config["ClusterIPRanges"] == [{"IP": "10.42.0.0", "Mask": "//8AAA=="}]
    assert config.keys() >= critical.FLAGS.keys()
    assert server.ask("encrypt/status") == {"stage": "", "activekey": ""}

    server.rename("renamed")
    server.write(f"{server.config_file}.d/test.yaml", 'node-name: ""\n')
    assert certified_name(server) == "system:node:s1"
    server.restart()
    server.wait_for(lambda: set(cluster.nodes()) == {"s1", "renamed"}, "registers no second Node")
    assert certified_name(server) == "system:node:renamed"

    broken = {"log": LOG, "kube-apiserver-arg": ["audit-policy-file=/etc/absent.yaml"]}
    server.write(f"{server.config_file}.d/test.yaml", json.dumps(broken))
    server.systemctl("restart", server.service)  # It returns, though this server never gets ready.
    cause = "open /etc/absent.yaml: no such file or directory"
    server.wait_for(lambda: server.path(LOG).exists() and cause in server.read(LOG), "logs no cause")
    assert cause not in server.log()


def test_row_23_secrets_encryption_must_match_and_only_the_control_plane_reports_it(lab):
    cluster = lab.cluster([{"layout": "config", "config": {"secrets-encryption": True}}])
    first = cluster["s1"]
    status = first.wait_for(lambda: first.ask("encrypt/status"), "does not tell of its encryption")
    assert status == {"stage": "start", "activekey": "AES-CBC aescbckey", "enable": True, "hashmatch": True}

    etcd_only = dict.fromkeys(["disable-apiserver", "disable-controller-manager", "disable-scheduler"], True)
    second = cluster.add_server("config", {**etcd_only, "egress-selector-mode": "pod"}, wait=False)
    second.wait_for_log("critical configuration value mismatch between servers")
    for flag in ("secrets-encryption", "egress-selector-mode"):
        assert f"critical configuration mismatched: {flag}" in second.log()

    second.write(f"{second.config_file}.d/test.yaml", "secrets-encryption: true\negress-selector-mode: agent\n")
    second.wait_serving()
    cluster.wait_alive(second)
    status, body = second.request("GET", "encrypt/status", client.basic("server", cluster.token))
    assert status == 500
    assert b"secret-encrypt error ID" in body


@stand_in_only("RKE2 and an injected fault")
def test_rke2_takes_its_name_from_aws_and_always_encrypts(lab):
    files = {"/etc/default/rke2-server": ("RKE2_CNI=cilium\n", 0o644)}
    config = {"cloud-provider-name": "aws", "node-name": ""}
    cluster = lab.cluster([{"layout": "config", "config": config, "files": files}], distribution="rke2")
    server = cluster["s1"]

    [name] = cluster.nodes()
    assert name.endswith(".ec2.internal")
    assert certified_name(server) == f"system:node:{name}"
    assert annotation(cluster, name, "env") == {"RKE2_CNI": "cilium"}

    server.fault("encrypting", hasherror="hash does not match between s1 and s2")
    status = server.ask("encrypt/status")
    assert (status["stage"], status["hasherror"]) == ("start", "hash does not match between s1 and s2")
    assert "hashmatch" not in status

    cluster.add_server("config", wait=False).wait_for_log("mismatched: disable-cloud-controller")
