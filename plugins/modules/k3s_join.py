#!/usr/bin/python
# Copyright (c) the k3stoken authors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: k3s_join
short_description: Join a host to a k3s or RKE2 cluster
version_added: 0.1.0
author: k3stoken authors (!UNKNOWN)
description:
  - Checks the server's CA before it sends any credential, proves the token, installs what is missing, writes a
    private config drop-in, starts the service and waits for the Node to be Ready.
  - A host that has joined and runs is left as it is, settings included. An agent whose Node was deleted joins again.
  - If the service does not come up, it is stopped and all that the task wrote is taken back. A server is first taken
    out of etcd, and its Node is deleted. If that cannot be done it is left running, and a rerun goes on from there.
  - A server is refused while an etcd member is down. Before a second member joins, the first takes a snapshot.
  - The role and playbook C(k3stoken.fleet.join) also create and revoke tokens, and give servers the cluster's settings.
extends_documentation_fragment:
  - k3stoken.fleet._common
  - k3stoken.fleet._common.node
  - k3stoken.fleet._common.step
  - k3stoken.fleet._attributes
options:
  server_url:
    description: A URL, host or address of a server or load balancer. IPv6 may lack its brackets. Needed with O(token).
    type: str
  token:
    description: The token, in its K10 form. A server needs the server token.
    type: str
  role:
    description: What the host becomes.
    type: str
    choices: [agent, server]
    default: agent
  distribution:
    description: What the cluster runs. If left out, V(rke2) where O(server_url) has port 9345.
    type: str
    choices: [k3s, rke2]
  allow_unverified_ca:
    description: Take a token that has no CA hash, and with it the server's word for who it is.
    type: bool
    default: false
  node_name:
    description: The Node's name, in place of the host name.
    type: str
  labels:
    description: The Node's labels.
    type: dict
  taints:
    description: The Node's taints, each as C(key=value:effect).
    type: list
    elements: str
  config:
    description: Further k3s settings, named as in C(config.yaml).
    type: dict
  secret_config:
    description: Like O(config), for values that must stay out of logs.
    type: dict
  version:
    description: The cluster's version, such as V(v1.33.1+k3s1). Needed to install by script, and checked for O(binary).
    type: str
  install_script_url:
    description: Where to fetch the install script, in place of the official one. It is never given the token.
    type: str
  binary:
    description: A file on the host to install, in place of running the script. A host that has k3s keeps its own.
    type: str
  checksum:
    description: The SHA-256 of O(binary).
    type: str
  wait_ready:
    description: Whether to wait for the Node to be Ready.
    type: bool
    default: true
  timeout:
    description: The seconds that the service gets to come up, and then the Node to be Ready.
    type: float
    default: 300
  settle:
    description: The seconds for which the service must stay up, with one process id.
    type: float
    default: 3
"""

EXAMPLES = r"""
- name: Join as a worker
  k3stoken.fleet.k3s_join:
    server_url: "{{ k3s_url }}"
    token: "{{ vault_join_token }}"
    version: v1.33.1+k3s1
    node_name: edge-1
    labels:
      topology.kubernetes.io/zone: north
    taints:
      - dedicated=edge:NoSchedule
"""

RETURN = r"""
msg:
  description: The Node's name, and what was done.
  type: str
  returned: always
"""

from ansible.module_utils.basic import AnsibleModule

from ..module_utils._ansible_module import NODE_OPTIONS, Options, Result, run_module
from ..module_utils._handlers.join.join_node import NodeJoin
from ..module_utils._runs.join_one_node import join_one_node
from ..module_utils._step_requests import STEP_OPTIONS, run_steps, surroundings


def join(module: AnsibleModule) -> Result:
    if module.params["step"]:
        return run_steps(module.params, check=module.check_mode)
    return join_one_node(NodeJoin(*surroundings(module.params)), module.params, check=module.check_mode).as_result()


def main() -> None:
    options: Options = {
        **NODE_OPTIONS,
        "server_url": {"type": "str"},
        "token": {"type": "str", "no_log": True},
        "role": {"type": "str", "choices": ["agent", "server"], "default": "agent"},
        "distribution": {"type": "str", "choices": ["k3s", "rke2"]},
        "allow_unverified_ca": {"type": "bool", "default": False},
        "node_name": {"type": "str"},
        "labels": {"type": "dict"},
        "taints": {"type": "list", "elements": "str"},
        "config": {"type": "dict"},
        "secret_config": {"type": "dict", "no_log": True},
        "version": {"type": "str"},
        "install_script_url": {"type": "str"},
        "binary": {"type": "str"},
        "checksum": {"type": "str"},
        "wait_ready": {"type": "bool", "default": True},
        **STEP_OPTIONS,
    }
    run_module(
        options, join, required_one_of=[("token", "step")], required_by={"token": "server_url", "binary": "checksum"}
    )


if __name__ == "__main__":
    main()
