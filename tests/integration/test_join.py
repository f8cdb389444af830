"""The join playbook on folder hosts."""

import re

from lab.host import wait_for
from support.cluster_checks import state_of
from support.frontends import Unsafe, playbook
from support.joining import folder_host
from support.versions import ansible_bin, bare_python


def new_host(cluster, role, name=None, installed=True):
    host = folder_host(cluster, role, {"node-name": name} if name else {})
    if not installed:
        host.path(f"/usr/local/bin/{host.program}").unlink()
    return host, host.joining


def test_failing_agents_stop_no_other_and_leave_no_token(lab):
    cluster = lab.cluster(["config"], ["config"], datastore="sqlite")
    cluster["a1"].stop()
    hosts = dict(new_host(cluster, "agent", name) for name in (None, None, None, "a1"))
    good, dying, mislabelled, reinstalled = hosts
    dying.fault("start-dies", line="no cgroups here")
    variables = {host.name: each for host, each in hosts.items()}
    variables[mislabelled.name]["k3stoken_labels"] = {"tier": "50%"}
    inventory = lab.inventory([cluster["s1"], *hosts], **variables)
    absent = lab.hosts.new("absent")
    absent.role = "server"
    closed = {"ansible_connection": "ssh", "ansible_host": "127.0.0.1", "ansible_port": 1}
    first_server_offline = lab.inventory([absent, cluster["s1"], *hosts], absent=closed, **variables)
    for host in cluster.hosts:
        bare_python(host, "3.9")
    before = state_of(cluster)
    wait_for(lambda: not cluster.node_is_ready("a1"), "a1 stays Ready")

    check = playbook("join", inventory, "--check", "--limit", good.name).succeeded()
    assert (check.changed, state_of(cluster), cluster.bootstrap_tokens()) == ({good.name: 1}, before, {})

    run = playbook("join", inventory, "-vvv", ansible_bin=ansible_bin("oldest")).failed(
        "no cgroups here", "'tier=50%'", "set k3stoken_replace_nodes"
    )

    assert re.findall(r"(?m)^(\w+) +: .* failed=1", run.output) == [dying.name, mislabelled.name, reinstalled.name]
    assert len(re.findall(rf"<{good.name}> EXEC .*{good.root}/bin/python", run.output)) == 2
    assert cluster.node_is_ready(good.name)
    assert not cluster.bootstrap_tokens()
    assert good.configured_token()[-16:] not in run.output
    after = state_of(cluster)
    assert good.name.encode() in after["s1"][1].pop(f"{good.server_dir}/k3stoken/node-tokens.json")[0]
    assert [name for name in after if after[name] != before[name]] == [good.name]

    playbook("join", first_server_offline, "--limit", reinstalled.name, k3stoken_replace_nodes=True).succeeded()
    assert cluster.node_is_ready("a1")


def test_rke2_from_a_file_with_the_agent_token_and_no_server_after_a_failed_one(lab):
    cluster = lab.cluster(["config"], distribution="rke2", agent_token="workers-s3cret")
    hosts = dict(new_host(cluster, role, installed=False) for role in ("server", "server", "server", "agent"))
    good, dying, untried, agent = hosts
    dying.fault("start-dies", line="critical configuration value mismatch")
    inventory = lab.inventory(cluster.hosts, **{host.name: each for host, each in hosts.items()})
    for host in cluster.hosts:
        bare_python(host, "3.13")
    options = {
        "ansible_bin": ansible_bin("newest"),
        "k3stoken_install": "file",
        "k3stoken_binary": Unsafe(cluster["s1"].path("/usr/local/bin/rke2")),
    }

    run = playbook("join", inventory, "-vvvv", "--diff", k3stoken_agent_credential="agent-token", **options)

    run.failed("critical configuration", "Not tried, since an earlier server failed")
    assert good.accepts_node("workers-s3cret")
    assert (dying.pid(), untried.files()) == (0, {})
    assert agent.configured_token().endswith("::node:workers-s3cret")
    assert cluster.node_is_ready(agent.name)
    assert not [secret for secret in (cluster.token, "workers-s3cret", "DEPRECATION") if secret in run.output]
