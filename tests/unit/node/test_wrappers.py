"""Shells and scripts between the service and k3s, and k3s in a container."""

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import NodeError, NotInstalledError
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.installers import recognise
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.rewrite_token import set_token
from support.node_trees import CONFIG, ENV, UNIT, contents, node_in

SCRIPT = "/opt/start.sh"


def starting(command):
    return {UNIT: f"[Service]\nEnvironmentFile=-{ENV}\nExecStart={command}\n"}


def script(text, arguments=""):
    return {**starting(f"{SCRIPT} {arguments}"), SCRIPT: f"#!/usr/bin/env bash\nset -euo pipefail\n{text}\n"}


WRAPPED = {
    "a flag": starting("/bin/sh -c 'exec /usr/local/bin/k3s agent --token OLD'"),
    "quotes in quotes": starting("""/bin/bash -ec "K3S_TOKEN='OLD' k3s agent >>/var/log/k3s 2>&1\""""),
    "the unit's environment": {**starting("/bin/sh -c 'k3s agent'"), ENV: "K3S_TOKEN=OLD"},
    "the shell's variable": {**starting("""/bin/sh -c 'k3s agent -t "$T"'"""), ENV: "T=OLD"},
    "systemd's variable": {**starting("/bin/sh -c 'k3s agent -t ${T}'"), ENV: "T=OLD"},
    "several words": {**starting("/bin/sh -c 'k3s agent $MORE'"), ENV: "MORE='--debug -t OLD'"},
    "env": starting("/usr/bin/env K3S_TOKEN=OLD k3s agent"),
    "a script": script('export K3S_TOKEN="OLD"\nexec /usr/local/bin/k3s agent \\\n  --debug\nreboot'),
    "its arguments": script('exec k3s "$@"', "agent --token OLD"),
    "what it sources": {**script("cd /opt\nset -a\n. ./env\nexec k3s agent"), "/opt/env": "K3S_TOKEN=OLD\n"},
    "a variable that is not exported": {**script("K3S_TOKEN=x\nk3s agent"), CONFIG: "token: OLD\n"},
    "a script through a shell": {**starting(f"/bin/sh {SCRIPT}"), SCRIPT: "T=OLD\nexec env A=b k3s agent -t $T\n"},
}


@pytest.mark.parametrize("name", WRAPPED)
def test_a_plain_wrapper_is_read_and_rewritten_in_place(tmp_path, name):
    node = node_in(tmp_path, WRAPPED[name])
    expected = {path: content.replace(b"OLD", b"new") for path, content in contents(tmp_path).items()}

    set_token(node, "new")

    assert contents(tmp_path) == expected
    assert (node.role, recognise(node)) == ("agent", None)
    set_token(node_in(tmp_path), "a'b\"c$d%e\\f;")
    assert node_in(tmp_path).token.token.secret == "a'b\"c$d%e\\f;"


@pytest.mark.parametrize(
    "text",
    [
        "K3S_TOKEN=$(vault read s3cret) exec k3s agent",
        "cp /s3cret /etc/rancher/k3s/config.yaml\nexec k3s agent",
        "k3s agent -t s3cret &\nwait",
        "exec k3s agent -t $1",
        '""\nk3s agent',
    ],
)
def test_one_that_does_more_is_refused_by_file_and_line(tmp_path, text):
    with pytest.raises(NodeError, match=f"{SCRIPT}, line 3: .* wrapper") as caught:
        node_in(tmp_path, script(text))

    assert "s3cret" not in str(caught.value)


def test_so_is_one_that_starts_itself(tmp_path):
    with pytest.raises(NodeError, match="wrapper"):
        node_in(tmp_path, script(f"exec {SCRIPT}"))


@pytest.mark.parametrize(
    "files",
    [
        starting("/usr/bin/docker run --privileged rancher/k3s:v1.33.1-k3s1 agent"),
        {"/etc/systemd/system/edge.service": "[Service]\nExecStart=/bin/sh -c 'podman run docker.io/rancher/k3s'"},
        {"/etc/containers/systemd/edge.container": "[Container]\nImage=docker.io/rancher/k3s:latest\n"},
        {"/opt/edge/docker-compose.yml": 'services:\n  a:\n    image: "rancher/k3s:${V}"\n'},
        {"/var/lib/docker/containers/1f/config.v2.json": '{"Config":{"Image":"rancher/k3s:latest"}}'},
        {"/var/lib/containers/storage/volumes/v/_data/server/token": "x"},
    ],
)
def test_k3s_in_a_container_is_no_bare_host(tmp_path, files):
    with pytest.raises(NodeError, match="k3s in a container") as caught:
        node_in(tmp_path, files)

    assert not isinstance(caught.value, NotInstalledError)


def test_a_host_with_other_containers_is(tmp_path):
    with pytest.raises(NotInstalledError):
        node_in(tmp_path, {"/srv/a/compose.yaml": "services:\n  a:\n    image: rancher/k3s-upgrade\n"})
