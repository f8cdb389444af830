"""The faults of the matrix that need real hosts. One cluster meets them in turn."""

import os
import signal

import pytest
from lab.host import wait_for
from lab.real import REAL_BINARY
from support.cluster_checks import assert_on_token, server_token, state_of
from support.frontends import Run, playbook


def until(run, title):
    wait_for(lambda: title in run.so_far(), run.so_far, 180)
    return run


def full_disk(cluster):
    host = cluster["s2"]
    config = host.read(host.config_file)
    folder = f"/etc/rancher/{host.program}"
    small = f"mount -t tmpfs -o size=64k none {folder} && cat /config > {host.config_file}"
    host.write("/config", config)
    host.run(["sh", "-c", f"{small}; cat /dev/zero > {folder}/filler; true"])
    playbook("rotate", cluster.inventory).failed("No space left on device")
    assert host.run(["cat", host.config_file]).stdout == config
    host.run(["umount", folder])


def cut_off_and_killed(cluster):
    before = state_of(cluster)
    run = until(
        Run("k3stoken.fleet.rotate", cluster.inventory, variables={"k3stoken_timeout": 8}),
        "Snapshot the datastore before",
    )
    cluster["s3"].set_link("down")
    run.wait().failed("UNREACHABLE")
    assert [host.pid() for host in cluster.servers] == [before[host.name][0] for host in cluster.servers]
    cluster["s3"].set_link("up")
    wait_for(lambda: cluster.api("GET", "/readyz", server=cluster["s3"])[0] == 200, "s3 stays away")

    run = until(Run("k3stoken.fleet.rotate", cluster.inventory), "Restart s2")
    os.killpg(run.process.pid, signal.SIGKILL)
    run.wait()


@pytest.mark.parametrize(
    "fault", [full_disk, cut_off_and_killed] if os.environ.get("K3STOKEN_FULL_MATRIX") else [full_disk]
)
def test_one_rerun_finishes(lab, fault):
    cluster = lab.cluster(["flag", "config", "env"])

    fault(cluster)
    playbook("rotate", cluster.inventory, k3stoken_timeout=300 if REAL_BINARY else 60).succeeded()

    cluster.restart_all()
    assert_on_token(cluster, server_token(cluster["s1"]), cluster.token)
