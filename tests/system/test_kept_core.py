"""The compiled core is kept however Ansible reaches a host, and needs no folder there."""

import pytest
from support.frontends import ANSIBLE_DEFAULTS, Run
from support.kept_cores import holders
from support.marks import stand_in_only
from support.versions import ansible_bin

pytestmark = [stand_in_only("no k3s at all"), pytest.mark.xdist_group("kept-core")]

# A host with no k3s is surveyed, and then refused.
ROTATE = "k3stoken.fleet.rotate"
PASSWORD = {"ansible_become_password": "sudo-s3cret"}


@pytest.fixture(scope="module")
def host(shared_lab):
    host = shared_lab.hosts.new("bare")
    host.role = "server"
    host.write("/etc/sudoers.d/ops", "ops ALL=(ALL) ALL\nDefaults timestamp_timeout=0\n", 0o440)
    host.run(["sh", "-c", "echo ops:sudo-s3cret | chpasswd"])
    host.write("/usr/local/bin/sleep", '#!/bin/sh\n[ $1 = 0 ] || id -un >> /tmp/holders\nexec /bin/sleep "$@"\n', 0o755)
    host.run(["sh", "-ec", "mount --rbind /run /run; mount -o remount,bind,ro,noexec /run"])
    return host


@pytest.mark.parametrize(
    ("release", "variables", "user"),
    [
        (None, PASSWORD, "root"),
        ("oldest", {**PASSWORD, "ansible_pipelining": False}, "root"),
        ("newest", {**PASSWORD, "ansible_pipelining": False}, "root"),
        (None, {"ansible_become": False}, "ops"),
    ],
)
def test_it_is_kept_and_then_removed(shared_lab, host, release, variables, user):
    host.run(["rm", "-f", "/tmp/holders"])
    options = {"variables": variables, "env": ANSIBLE_DEFAULTS, "ansible_bin": ansible_bin(release)}

    Run(ROTATE, shared_lab.inventory([host]), **options).wait().failed("Nothing was changed")

    assert host.run(["cat", "/tmp/holders"]).stdout == f"{user}\n"
    assert not holders(host.process_folder)
    assert not list(host.path("/home/ops/.ansible/tmp").glob("*"))


def test_a_public_module_runs_with_async(shared_lab, host):
    task = {"k3stoken.fleet.k3s_node_info": {}, "async": 120, "poll": 1, "register": "seen"}
    play = {"hosts": "all", "become": True, "gather_facts": False, "tasks": [{**task, "failed_when": "seen.installed"}]}

    Run([play], shared_lab.inventory([host]), variables=PASSWORD, env=ANSIBLE_DEFAULTS).wait().succeeded()

    assert not holders(host.process_folder)
