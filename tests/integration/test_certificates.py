"""A renewal of certificates as its user sees it, and what other commands say of expired ones."""

import base64
import datetime
import json
import os
import stat
import time

import pytest
import yaml
from ansible_collections.k3stoken.fleet.plugins.module_utils._audit.fleet_checks import audit_fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._node_info import node_info
from lab.standin import pki
from support.certificates import (
    assert_renewed,
    authorities_of,
    data_dir,
    set_days_left,
    set_days_left_in_secret,
    signed_again,
)
from support.frontends import playbook, plugin
from support.joining import inventory_of
from support.marks import LONG
from support.plan_driver import Driver, RenewDriver, machine_of

pytestmark = pytest.mark.xdist_group("certificates-on-folders")


@pytest.fixture(scope="module")
def cluster(shared_lab):
    made = shared_lab.cluster(["config"], ["bootstrap"], datastore="sqlite")
    made.delete_bootstrap_tokens()
    return made


def pids(cluster):
    return {host.name: host.pid() for host in cluster.hosts}


def test_f2_status_warns_and_the_command_that_it_prints_renews(cluster, tmp_path):
    set_days_left(cluster, 5.5)
    shown = plugin("status", "-i", cluster.inventory).stdout.replace("\\\n", "")
    assert "(in 5d) on a1, s1." in shown
    [command] = [line.split() for line in shown.splitlines() if line.startswith("    kubectl")]

    done = plugin(*command[2:], "--write-kubeconfig", tmp_path / "admin")

    assert done.returncode == 0, done.stdout + done.stderr
    assert "Copies of the admin kubeconfig keep their old certificate" in done.stdout + done.stderr
    assert_renewed(cluster)
    assert stat.S_IMODE((tmp_path / "admin").stat().st_mode) == 0o600
    assert user_in(tmp_path / "admin") == user_in(cluster.kubeconfig)


def user_in(kubeconfig):
    return yaml.safe_load(kubeconfig.read_text())["users"][0]["user"]


def test_f1_join_brings_back_an_expired_agent(cluster):
    agent, uid = cluster["a1"], cluster.nodes()["a1"]["metadata"]["uid"]
    set_days_left(cluster, -1, [agent])

    done = playbook("join", inventory_of(cluster)).succeeded()

    assert "a1: has no valid certificate, and comes back as a1" in done.output
    assert_renewed(cluster, [agent])
    assert cluster.nodes()["a1"]["metadata"]["uid"] == uid


def test_only_the_node_that_needs_it_restarts(cluster):
    set_days_left(cluster, 20, [cluster["a1"]])
    before = pids(cluster)

    RenewDriver(cluster, expiring_within=30 * 86400).run()

    assert [name for name, pid in pids(cluster).items() if pid != before[name]] == ["a1"]
    assert_renewed(cluster, [cluster["a1"]])
    assert not RenewDriver(cluster, expiring_within=30 * 86400).plan.waves


def test_f3_every_job_names_a_servers_expired_certificate_and_the_renewal_works_then(cluster):
    set_days_left(cluster, -1)

    for goal in ("server", "sync"):
        [refusal] = Driver(cluster, goal=goal).plan.refusals
        assert "The server s1 is not healthy: the certificate /var/lib/rancher/k3s/" in refusal
        assert ".crt expired on 20" in refusal
        assert refusal.endswith("<<k3stoken.fleet.rotate k3stoken_rotate=certificates>>")
    playbook("join", inventory_of(cluster)).failed(".crt expired on 20", "-e k3stoken_rotate=certificates")
    RenewDriver(cluster, expiring_within=0).run()

    assert_renewed(cluster)


def test_f4_an_expired_admin_kubeconfig_is_named_with_its_date(cluster, tmp_path):
    kubeconfig, tls = yaml.safe_load(cluster.kubeconfig.read_text()), data_dir(cluster["s1"]) / "server/tls"
    expired = signed_again((tls / "client-admin.crt").read_bytes(), -3, authorities_of(cluster))
    kubeconfig["users"][0]["user"]["client-certificate-data"] = base64.b64encode(expired).decode()
    (tmp_path / "old").write_text(json.dumps(kubeconfig))

    done = plugin("list", "--kubeconfig", tmp_path / "old")

    date = pki.certificates(expired)[0].not_valid_after_utc.strftime("%Y-%m-%dT%H:%M:%SZ")
    assert done.returncode == 1
    assert f"The client certificate in {tmp_path}/old expired on {date}." in done.stderr
    assert "rotate -i INVENTORY --certificates --expiring-within 120d --write-kubeconfig FILE" in done.stderr


@pytest.mark.parametrize("hours", [-3, 3])
def test_f5_the_clusters_clock_decides_about_bootstrap_tokens(cluster, tmp_path, hours):
    (tmp_path / "sitecustomize.py").write_text(
        f"import time\nnow = time.time\ntime.time = lambda: now() + {hours} * 3600"
    )
    env = {**os.environ, "PYTHONPATH": str(tmp_path), "KUBECONFIG": str(cluster.kubeconfig)}

    cluster["s1"].fault("no-token-cleaner")
    expired = cluster.bootstrap_token(expiration=time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() - 600)))
    made = json.loads(plugin("create", "--ttl", "90m", "-o", "json", env=env).stdout)

    left = datetime.datetime.fromisoformat(made["expires"]).timestamp() - time.time()
    assert left == pytest.approx(5400, abs=600)
    assert [made["id"], "1h"] in [line.split()[:2] for line in plugin("list", env=env).stdout.splitlines()]
    assert plugin("prune", "-o", "name", env=env).stdout.split() == [expired[:6]]
    assert list(cluster.bootstrap_tokens()) == [made["id"]]
    cluster.delete_bootstrap_tokens()


DAMAGES = {
    "is empty": lambda path: path.write_bytes(b""),
    "is truncated or damaged": lambda path: path.write_bytes(path.read_bytes()[:300]),
    "cannot be read": lambda path: (path.unlink(), path.mkdir()),
}


@pytest.mark.parametrize("problem", DAMAGES)
def test_a_damaged_certificate_file_is_a_finding(cluster, problem):
    """Every file in turn, each with the others whole."""
    whole = {host.name: node_info(machine_of(host), None) for host in cluster.hosts}
    for host in cluster.hosts:
        for path in [*data_dir(host).glob("**/*.crt"), *data_dir(host).glob("server/tls/dynamic-cert.json")]:
            if host.role == "server" and path.parent.name == "agent" and "-ca." in path.name:
                continue  # A server's copies of its CAs.
            kept = path.read_bytes()
            DAMAGES[problem](path)
            try:
                survey = node_info(machine_of(host), None, audit=True)
            except K3sTokenError as error:
                survey = {"msg": str(error)}
            finally:
                (path.rmdir if path.is_dir() else path.unlink)()
                path.write_bytes(kept)
            findings = audit_fleet(Fleet.of({**whole, host.name: survey}), [], time.time(), 1e9)["findings"]
            named = f"/{path.relative_to(host.root)}"
            assert [each["id"] for each in findings if named in each["evidence"]] in (
                ["certificate-unreadable"],
                ["not-audited"],
            ), (named, findings)


def test_a_renewal_replaces_damaged_files(cluster):
    for host, name in (
        ("s1", "server/tls/client-admin.crt"),
        ("s1", "server/tls/dynamic-cert.json"),
        ("a1", "agent/client-kubelet.crt"),
    ):
        (data_dir(cluster[host]) / name).write_bytes(b"")

    RenewDriver(cluster, expiring_within=0).run()

    assert_renewed(cluster)


@LONG
def test_rke2_replaces_its_static_pods_and_keeps_a_new_serving_certificate_that_lost_the_race(lab):
    cluster = lab.cluster(["config"] * 3, distribution="rke2")
    set_days_left(cluster, 150)
    set_days_left_in_secret(cluster, 150)
    cluster["s1"].fault("serving-secret-comes-last")

    done = RenewDriver(cluster).run()

    places = [each["place"].rpartition(" port ")[0] for each in done.fleet.certificates["s1"]["found"]]
    assert sorted(filter(None, places)) == ["etcd's", "etcd's", "the API server's", "the supervisor's"]
    assert_renewed(cluster)
    assert "restarted again" not in done.said
