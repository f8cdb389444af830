"""The runner relies on how Ansible hands out its workers, so this runs on each release that is supported."""

import re

import pytest
from support.frontends import Run
from support.marks import long
from support.stubbed_collection import stubbed_collection, stubbed_inventory
from support.versions import ansible_bin

S1_FIRST = "s1 a1 a2 a3 s2 s3"
# A condition on an imported role holds up each of its tasks.
PLAY = """
- hosts: all
  gather_facts: false
  tasks:
    - ansible.builtin.import_role: {name: k3stoken.fleet._run_job}
      vars: {__k3stoken_job: rotate}
      when: inventory_hostname != groups.all[0] or lookup('pipe', 'sleep 0.4') == ''
"""


@pytest.mark.parametrize(
    ("release", "order"),
    [(None, S1_FIRST), long(None, "s3 a1 a2 s2 a3 s1"), long("oldest", S1_FIRST), long("newest", S1_FIRST)],
)
def test_tasks_keep_their_order_though_the_first_host_is_the_slowest(tmp_path, release, order):
    (tmp_path / "play.yml").write_text(PLAY)
    inventory, env = stubbed_inventory(tmp_path, 3, order.split()), stubbed_collection(tmp_path)

    run = Run(str(tmp_path / "play.yml"), inventory, env=env, ansible_bin=ansible_bin(release)).wait().succeeded()

    turns = re.findall(r"(?m)^TASK \[.* : (Take the cluster lock|Restart s\d|Update agents)", run.output)
    assert turns == ["Take the cluster lock", "Restart s1", "Restart s2", "Restart s3", "Update agents"]
