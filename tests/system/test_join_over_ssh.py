"""A cluster grows from the inventory, over SSH, onto hosts that have nothing installed."""

import contextlib
import functools
import http.server
import json
import subprocess
import threading

from lab.system_hosts import NETWORK
from support.cluster_checks import assert_on_token, server_token, state_of
from support.frontends import playbook
from support.marks import only_on

SCRIPT = """#!/bin/sh
env > /root/install-environment
python3 -c 'import sys, urllib.request as u; u.urlretrieve(sys.argv[1], "/usr/local/bin/k3s")' {url}/k3s
chmod 755 /usr/local/bin/k3s
"""


@contextlib.contextmanager
def serving(folder):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer((f"{NETWORK}.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://{NETWORK}.1:{server.server_port}"
        server.shutdown()


def holds(host, secret):
    search = ["grep", "-rlF", "-f", "-", host.root.parent / "upper", "-D", "skip"]
    return subprocess.run(search, input=secret, text=True, capture_output=True, check=False).stdout


@only_on("k3s")
def test_one_server_grows_to_six_nodes_rotates_and_takes_one_more(lab):
    shared = {"cluster-cidr": "10.44.0.0/16", "disable": ["servicelb", "traefik"]}
    cluster = lab.cluster([{"layout": "flag", "config": shared}], token="only-for-servers-4c1e")
    for role, init in [
        ("server", "systemd"),
        ("server", "openrc"),
        ("agent", "systemd"),
        ("agent", "systemd"),
        ("agent", "openrc"),
    ]:
        cluster.bare_host(role, init=init)
    options = {"k3stoken_config": cluster["s1"].network_settings(), "k3stoken_timeout": 180}

    run = playbook("join", cluster.inventory, "-vvvv", "--diff", k3stoken_install="server", **options).succeeded()

    assert all(cluster.node_is_ready(host.name) for host in cluster.hosts)
    assert not cluster.bootstrap_tokens()
    assert cluster.token not in run.output
    assert holds(cluster["s2"], cluster.token)
    assert not [agent for agent in cluster.agents if holds(agent, cluster.token)]
    for agent in cluster.agents:
        agent.restart()

    before = state_of(cluster)
    assert set(playbook("join", cluster.inventory, **options).succeeded().changed.values()) == {0}
    assert state_of(cluster) == before

    playbook("rotate", cluster.inventory).succeeded()
    new, before = server_token(cluster["s1"]), state_of(cluster)
    late = cluster.bare_host("agent")
    with serving(cluster["s1"].path("/usr/local/bin")) as url:
        cluster["s1"].write("/usr/local/bin/install", SCRIPT.format(url=url))
        run = playbook("join", cluster.inventory, k3stoken_install_script_url=f"{url}/install", **options).succeeded()

    assert cluster.node_is_ready(late.name)
    after, record = state_of(cluster), f"{late.server_dir}/k3stoken/node-tokens.json"
    for server in cluster.servers:  # Only the record of tokens has changed.
        assert json.loads(after[server.name][1].pop(record)[0])["nodes"][late.name]["kind"] == "bootstrap"
        del before[server.name][1][record]
    assert {name: state for name, state in after.items() if name != late.name} == before
    environment = late.read("/root/install-environment")
    assert f"INSTALL_K3S_VERSION={cluster['s1'].run(['k3s', '--version']).stdout.split()[2]}\n" in environment
    assert late.configured_token()[-16:] not in environment
    assert not holds(late, new)
    cluster.agents.clear()  # Their tokens are revoked, as they should be.
    assert_on_token(cluster, new, cluster.token)
