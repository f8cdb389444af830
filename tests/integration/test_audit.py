"""A healthy fleet raises no finding, and a neglected one raises them all."""

import json
import os
import time

from ansible_collections.k3stoken.fleet.plugins.module_utils._audit.findings import CATALOGUE, finding
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._audit_report import format_report
from lab.standin.stores import SqliteStore
from support.certificates import set_days_left
from support.cli import cli
from support.cluster_checks import assert_on_token, state_of
from support.datastores import fill
from support.frontends import playbook, plugin
from support.plan_driver import Driver
from support.versions import bare_python

STRONG, WORKERS = "4f0c9d1e7ab25368c0ffee", "b81d7e60c95a4f32decade"
# Of two members, the one that runs the controllers may die while the other restarts.
STAYS_UP = {"disable-controller-manager": True}
AFTER_A_REVOCATION = {"revocation-half-done", "revocation-undone", "agent-cut-off", "host-put-out"}
NEEDS_A_BUCKET = {"token-not-backed-up"}  # See test_leaked_keys.py.
NEEDS_ANOTHER_CLOCK = {"clock-skew"}


def test_a_healthy_fleet_and_then_an_agent_token_edited_by_hand(lab):
    cluster = lab.cluster(
        [{"layout": "config", "config": STAYS_UP}, "env"], ["token-file"], token=STRONG, agent_token=WORKERS
    )
    cluster.add_agent("config", f"K10{cluster.ca_hash}::{cluster.bootstrap_token(expiration='2099-01-01T00:00:00Z')}")
    before = state_of(cluster)
    bare_python(cluster["s1"], "3.9")

    run = playbook("audit", cluster.inventory, k3stoken_fail_on="low").succeeded()

    assert "No findings." in run.output
    assert state_of(cluster) == before

    time.sleep(3)
    for server in cluster.servers:
        server.write(f"{server.config_file}.d/edit.yaml", f"agent-token: {WORKERS[::-1]}\n")
    cluster["s2"].restart()
    playbook("audit", cluster.inventory, k3stoken_fail_on="critical").failed(
        "passwd-out-of-step", "is newer", "only one restart"
    )

    Driver(cluster, goal="sync").run()
    for _ in range(2):
        cluster.restart_all()
    assert_on_token(cluster, STRONG, WORKERS)
    assert cluster["s1"].accepts_node(WORKERS[::-1])


def neglected_cluster(lab):
    flags = [
        "anonymous-auth=true",
        "token-auth-file=/t",
        "authentication-token-webhook-config-file=/w",
        "requestheader-client-ca-file=/c",
    ]
    files = dict.fromkeys(["/t", "/w", "/c"], ("", 0o600))
    cluster = lab.cluster(
        [{"layout": "config", "config": {"kube-apiserver-arg": flags, **STAYS_UP}, "files": files}, "config"],
        ["flag", "env", "config"],
        token="weak-s3cret",
    )
    first, second = cluster.servers
    cluster["a2"].set_token("stale-s3cret")
    environment = "/etc/systemd/system/k3s-agent.service.env"
    cluster["a2"].write(environment, cluster["a2"].read(environment).replace(cluster.ca_hash, "0" * 64))
    cluster["a1"].write("/var/lib/cloud/instance/user-data.txt", "token: weak-s3cret\n")
    cluster["a1"].write("/var/lib/cloud/scripts/per-boot/k3s", "curl https://get.k3s.io | K3S_TOKEN=typo-s3cret sh\n")
    cluster["a2"].write("/etc/rancher/k3s/config.yaml.bak", "token: typo-s3cret\n")
    # As a k3s leaves it that does not mask the config key `t`.
    unmasked = {"metadata": {"annotations": {"k3s.io/node-args": json.dumps(["agent", f"-t={cluster.token}"])}}}
    cluster.api("PATCH", "/api/v1/nodes/a3", unmasked, {"Content-Type": "application/merge-patch+json"})
    cluster.bootstrap_token(
        description="<script>alert(1)</script>", **{"auth-extra-groups": "system:bootstrappers:admins"}
    )
    cluster.bootstrap_token(**{"auth-extra-groups": "workers"})
    fill(SqliteStore(first.path(f"{first.server_dir}/db/snapshots/forgotten.db")), "lost", 0)
    os.utime(first.path(f"{first.server_dir}/cred/passwd"), (1e9, 1e9))
    time.sleep(3)
    second.write(f"{second.config_file}.d/edit.yaml", "agent-token: other-s3cret\n")
    second.restart()
    second.set_token("typo-s3cret")
    set_days_left(cluster, 5, [cluster["a1"]])
    set_days_left(cluster, -1, [cluster["a2"]])
    cluster["a1"].write("/var/lib/rancher/k3s/agent/client-kube-proxy.crt", "")
    return cluster, lab.inventory(cluster.hosts, a3={"ansible_python_interpreter": "/nonexistent"})


def test_each_finding_is_raised_and_no_secret_is_shown(lab):
    cluster, inventory = neglected_cluster(lab)

    done = plugin("audit", "-i", inventory, "-o", "json", "--fail-on", "critical")

    report = json.loads(done.stdout)
    assert done.returncode == 1
    assert {(each["id"], each["host"]) for each in report["findings"]} == {
        *((name, None) for name in ("servers-disagree", "token-weak", "token-old")),
        *((name, None) for name in CATALOGUE if name.startswith("bootstrap-")),
        *((name, "s1") for name in ("anonymous-auth", "static-credentials", "token-webhook", "authenticating-proxy")),
        ("snapshot-unopenable", "s1"),
        ("fails-at-restart", "s2"),
        ("passwd-out-of-step", "s2"),
        *((name, "a1") for name in ("worker-holds-server-token", "token-readable", "token-on-command-line")),
        ("token-without-ca-hash", "a1"),
        *((name, "a1") for name in ("token-copy", "token-comes-back")),
        *((name, "a2") for name in ("agent-token-stale", "ca-hash-stale", "token-copy-stale")),
        *((name, "a1") for name in ("certificate-expiring", "certificate-unreadable")),
        ("certificate-expired", "a2"),
        ("token-in-annotation", "a3"),
        ("not-audited", "a3"),
    }
    assert {each["id"] for each in report["findings"]} == set(
        CATALOGUE
    ) - AFTER_A_REVOCATION - NEEDS_ANOTHER_CLOCK - NEEDS_A_BUCKET
    assert [0 <= each["age_seconds"] < 3600 for each in report["authorities"]] == [True] * 5
    assert all("Age of the CAs: " in format_report(report, output) for output in ("text", "html"))
    assert "client-kube-proxy.crt is empty" in format_report(report, "html")
    assert not [output for output in ("text", "json", "html") if "s3cret" in format_report(report, output)]

    def from_api(*arguments):
        return cli("audit", "--kubeconfig", cluster.kubeconfig, *arguments)

    assert [from_api("--fail-on", severity).status for severity in ("high", "critical")] == [1, 0]
    assert all(name in from_api().out for name in ("token-in-annotation", "anonymous-auth", "bootstrap-invalid"))
    assert ", the others ?." in from_api().out
    assert "&lt;script&gt;alert(1)" in from_api("-o", "html").out


def test_the_page_escapes_names_and_loads_nothing():
    evil = '"><img src=x onerror=alert(1)>'
    report = {
        "findings": [finding("token-weak", evil, evil)],
        "hosts": [{"host": evil, "role": "agent", "tokens": {evil: "used"}}],
        "tokens": {evil: evil},
        "authorities": [],
    }

    page = format_report(report, "html")

    assert "<img" not in page
    assert page.count("&lt;img") == 5
    assert "//" not in page
