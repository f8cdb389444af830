"""Rotation over SSH, as a user with become, on hosts with a real init and no PyYAML."""

import re
import subprocess

import pytest
from support.cluster_checks import assert_on_token, readable_by_others
from support.frontends import Unsafe
from support.marks import only_on
from support.system_runs import run

NEW = Unsafe("s3cret'\"$HOME%n`x`\\é;#")


def openrc(layout):
    return {"layout": layout, "init": "openrc"}


def role(layout, disabled):
    return {"layout": layout, "config": {f"disable-{disabled}": True}}


FLEETS = {
    "mixed layouts, OpenRC, custom CA chain": {
        "servers": ["flag", openrc("flag"), "none"],
        "agents": ["token-file", openrc("env"), "drop-in"],
        "custom_ca": True,
    },
    "RKE2": {"servers": ["config", "drop-in", "env"], "agents": ["config"], "distribution": "rke2"},
    "split roles": {"servers": ["config", role("env", "apiserver"), role("flag", "apiserver"), role("config", "etcd")]},
}
MARKS = {"RKE2": only_on("rke2")}


@pytest.mark.parametrize("fleet", [pytest.param(name, marks=MARKS.get(name, only_on("k3s"))) for name in FLEETS])
def test_a_fleet_rotates_and_survives_a_reboot_of_every_host(lab, fleet):
    cluster = lab.cluster(**FLEETS[fleet])
    with pytest.raises(subprocess.CalledProcessError):
        cluster["s1"].run(["python3", "-c", "import yaml"])

    rotation = run("rotate", cluster.inventory, "-vvvv", "--diff", k3stoken_new_token=NEW, k3stoken_agent_batch="100%")

    rotation.succeeded()
    journals = [host.run(["journalctl", "--no-pager"]).stdout for host in cluster.hosts if host.init == "systemd"]
    assert re.search(r"ansible-k3stoken.* Invoked with steps=.*rotate-datastore-token", "".join(journals))
    assert not [text for text in [rotation.output, *journals] if "s3cret" in text or cluster.token in text]
    assert not readable_by_others(cluster.hosts, "s3cret", cluster.token)
    assert_on_token(cluster, NEW, cluster.token)
    for host in cluster.hosts:
        host.power_off()
        host.boot()
        host.wait_ready()
    assert_on_token(cluster, NEW, cluster.token)
