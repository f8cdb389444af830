"""Pipelining is turned on where the user has not chosen, and given up where sudo wants a terminal."""

from support.frontends import ANSIBLE_DEFAULTS, Run
from support.marks import stand_in_only
from support.versions import ansible_bin

PLAY = [{"hosts": "all", "become": True, "gather_facts": False, "tasks": [{"k3stoken.fleet.k3s_node_info": {}}]}]


@stand_in_only("no k3s at all")
def test_pipelining_is_the_default_and_never_forced(lab):
    host = lab.hosts.new("bare")
    inventory = lab.inventory([host])

    def sends_a_file(env=(), release=None, **variables):
        options = {"env": {**ANSIBLE_DEFAULTS, **dict(env)}, "ansible_bin": ansible_bin(release)}
        return " PUT " in Run(PLAY, inventory, "-vvv", variables=variables, **options).wait().succeeded().output

    for release in ("oldest", "newest"):
        assert not sends_a_file(release=release)
        assert sends_a_file(release=release, ansible_pipelining=False)
    assert sends_a_file({"ANSIBLE_PIPELINING": "0"})
    host.write("/etc/sudoers.d/terminal", "Defaults requiretty\n", 0o440)
    assert sends_a_file()
