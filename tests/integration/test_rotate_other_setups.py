"""Old and new Pythons and cores, installers' variables and the vault file."""

import pytest
import yaml
from ansible.parsing.vault import VaultLib, VaultSecret
from support.cluster_checks import assert_on_token, server_token, state_of
from support.frontends import Run, playbook
from support.versions import ansible_bin, bare_python


@pytest.mark.parametrize(("release", "python"), [("oldest", "3.9"), ("newest", "3.13")])
def test_bare_nodes_with_a_custom_ca_and_a_vault_file(lab, tmp_path, release, python):
    cluster = lab.cluster(["config"], ["drop-in"], custom_ca=True)
    for host in cluster.hosts:
        bare_python(host, python)
    vault, path = VaultLib([("default", VaultSecret(b"pw"))]), tmp_path / "vault.yml"
    path.write_bytes(vault.encrypt(f"other: kept\nk3s_token: {cluster.token}\n"))
    (tmp_path / "pw").write_text("pw")
    arguments = ["-vvvv", "--diff", "--vault-password-file", tmp_path / "pw", "-e", f"@{path}"]
    variables = {"k3stoken_vault_file": str(path), "k3stoken_vault_variable": "k3s_token"}

    run = Run(
        "k3stoken.fleet.rotate", cluster.inventory, *arguments, variables=variables, ansible_bin=ansible_bin(release)
    )

    output, new = run.wait().succeeded().output, server_token(cluster["s1"])
    assert_on_token(cluster, new, cluster.token)
    assert yaml.safe_load(vault.decrypt(path.read_bytes())) == {"other": "kept", "k3s_token": new}
    assert "timothystewart6/k3s-ansible" in output
    assert not [word for word in (new, cluster.token, "DEPRECATION") if word in output]


def test_every_host_that_cannot_be_handled_is_named_at_the_plan(lab, tmp_path):
    cluster = lab.cluster(["config"], ["config", "config"], datastore="sqlite")
    before = state_of(cluster)
    playbook("rotate", cluster.inventory, k3stoken_vault_file=str(tmp_path / "v.yml")).failed("no vault password")
    assert state_of(cluster) == before

    cluster["a1"].write("/etc/rancher/k3s/config.yaml.d/50-rancher.yaml", "{}")
    cluster["a2"].write("/etc/rancher/k3s/config.yaml.d/x.yaml", "a: b\nc: d: e\n")
    before = state_of(cluster)
    playbook("rotate", cluster.inventory).failed("a1: Rancher provisioned", "config.yaml.d/x.yaml, line 2")
    assert state_of(cluster) == before
