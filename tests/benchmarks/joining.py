"""Three real agents joined and Ready, against the agent role of k3s-io/k3s-ansible with its own ansible.cfg.

K3S_ANSIBLE names a checkout of it, and K3S_ANSIBLE_NEEDS a folder with netaddr and the collection ansible.utils,
if Ansible does not find those by itself. K3S_INSTALL_SCRIPT names k3s's install.sh.
"""

import os
from pathlib import Path

import yaml
from lab.real import DISTRIBUTION
from support.frontends import ANSIBLE_DEFAULTS, Run, playbook

from .measure import compared, timed

ON_REAL_BINARY = True
AGENTS, ROUNDS = 3, 3


def run(lab):
    if DISTRIBUTION != "k3s":
        yield "joining: left out, since k3s-ansible installs only k3s"
        return
    if not {"K3S_ANSIBLE", "K3S_INSTALL_SCRIPT"} <= os.environ.keys():
        yield "joining: left out, since it needs K3S_ANSIBLE and K3S_INSTALL_SCRIPT"
        return
    cluster = lab.cluster(["config"], datastore="sqlite")
    server = cluster["s1"]
    cluster.wait_alive(server)
    settings = server.network_settings()
    variables = {
        "k3s_version": server.run(["k3s", "--version"]).stdout.split()[2],
        "api_endpoint": server.address,
        "token": cluster.token,
        "airgap_dir": "unused",  # With it, the role downloads nothing.
        "agent_config_yaml": yaml.safe_dump(settings),
    }

    def theirs(inventory):
        play = [{"hosts": "agent", "become": True, "roles": ["k3s_agent"]}]  # The role needs the facts.
        env = {**ANSIBLE_DEFAULTS, "ANSIBLE_CONFIG": str(Path(os.environ["K3S_ANSIBLE"], "ansible.cfg").resolve())}
        env["PYTHONPATH"] = os.environ.get("K3S_ANSIBLE_NEEDS")
        Run(play, inventory, variables=variables, env=env).wait().succeeded()

    def ours(inventory):
        playbook("join", inventory, env=ANSIBLE_DEFAULTS, k3stoken_config=settings, k3stoken_settle=3).succeeded()

    def joined_by(way):
        agents = [cluster.bare_host("agent") for _ in range(AGENTS)]
        for agent in agents:
            agent.install(cluster.build)
            agent.write("/usr/local/bin/k3s-install.sh", Path(os.environ["K3S_INSTALL_SCRIPT"]).read_bytes(), 0o755)
            agent.run(["rm", "-f", "/sbin/openrc-run"])  # The image has both, and install.sh would choose OpenRC.
        inventory = lab.inventory([server, *agents])

        def until_ready():
            way(inventory)
            server.wait_for(lambda: all(cluster.node_is_ready(agent.name) for agent in agents), "lacks a Ready agent")

        seconds = timed(until_ready)
        for agent in agents:
            agent.power_off()
        return seconds

    yield from compared("3 agents joined", "k3s-ansible", [(joined_by(theirs), joined_by(ours)) for _ in range(ROUNDS)])
