#!/usr/bin/python
# Copyright (c) the k3stoken authors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: k3s_node_info
short_description: Show a k3s or RKE2 node's role, token sources and health
version_added: 0.1.0
author: k3stoken authors (!UNKNOWN)
description:
  - Reads the node's service as systemd or OpenRC does, and its configuration as k3s does.
  - On a server, also asks the running process which tokens it accepts, and reads which token the datastore has.
  - Returns no secret. A fingerprint stands for each one, which is the first 12 hex digits of a password's SHA-256,
    or a bootstrap token's id.
  - Fails, naming the file and line, where the node cannot be read with certainty.
extends_documentation_fragment:
  - k3stoken.fleet._common
  - k3stoken.fleet._common.node
  - k3stoken.fleet._attributes.info
options:
  audit:
    description: Also return RV(findings). On a server, this reads every snapshot on its disk.
    type: bool
    default: false
"""

EXAMPLES = r"""
- name: Look at the node
  k3stoken.fleet.k3s_node_info:
  register: node

- name: Say where its token comes from
  ansible.builtin.debug:
    msg: "{{ node.role }} with token {{ node.token.fingerprint }} from {{ node.token.source }}"
  when: node.installed
"""

RETURN = r"""
installed:
  description: Whether the host has a k3s or RKE2 service. If not, nothing else is returned.
  type: bool
  returned: success
distribution:
  description: V(k3s) or V(rke2).
  type: str
  returned: when installed
role:
  description: V(server) or V(agent).
  type: str
  returned: when installed
service:
  description: The name of the service.
  type: str
  returned: when installed
state:
  description: The state of the service, such as V(active) or V(failed).
  type: str
  returned: when installed
node_name:
  description: The name that the node has in the cluster.
  type: str
  returned: when installed
version:
  description: The version of a server's binary. Null on agents.
  type: str
  returned: when installed
server:
  description: The URL that the node joins through, or null.
  type: str
  returned: when installed
data_dir:
  description: The data directory.
  type: str
  returned: when installed
ca_hash:
  description: The hash of the cluster's CA, as in a K10 token. Null if the node does not know it yet.
  type: str
  returned: when installed
token:
  description: The token that the node would use at its next start, or null.
  type: dict
  returned: when installed
  contains:
    kind:
      description: V(password) or V(bootstrap).
      type: str
    fingerprint:
      description: The token's fingerprint.
      type: str
    source:
      description: The file that holds it.
      type: str
agent_token:
  description: A server's separate agent token, in the form of RV(token), or null.
  type: dict
  returned: when installed
shadowed:
  description: Further tokens in the node's files that k3s does not use, in the form of RV(token).
  type: list
  elements: dict
  returned: when installed
copies:
  description: The search for tokens in files that k3s does not read, such as cloud-init's data and install units.
  type: dict
  returned: when installed
  contains:
    found:
      description:
        - Each file's C(place), its C(owner), and the fingerprints of its C(tokens), or of values written like one.
        - C(returns) is V(start) or V(boot) if the next one writes it over the node's token, and otherwise null.
      type: list
      elements: dict
    cut_short:
      description: What the search left out, or null.
      type: str
stale_ca_hash:
  description: Whether the token has another CA hash than RV(ca_hash).
  type: bool
  returned: when installed
unwritable:
  description: Why the token could not be rewritten, or null.
  type: str
  returned: when installed
exposed:
  description: The files with the node's password that other users can read.
  type: list
  elements: str
  returned: when installed
managed:
  description: Why the token must be changed elsewhere, if Rancher, Harvester, Kairos or NixOS owns it. Or null.
  type: str
  returned: when installed
installer:
  description: The C(name) of the installer that the files look like, and its C(variable) for the token. Or null.
  type: dict
  returned: when installed
certificates:
  description: The certificates in the node's files and on its ports.
  type: dict
  returned: when installed
  contains:
    now:
      description: The node's clock, in seconds since the epoch.
      type: float
    found:
      description:
        - Each certificate's C(place), which is a file or a port, and its date in C(expires). The earliest comes first.
        - C(kind) is V(ca), V(user) for a leaf that k3s did not issue, or V(leaf), V(etcd) or V(serving).
        - For a file that cannot be used, C(expires) is null and C(problem) says why.
      type: list
      elements: dict
findings:
  description: What an audit finds on this node alone, each with C(id), C(severity), C(host), C(evidence) and C(fix).
  type: list
  elements: dict
  returned: when installed and O(audit=true)
control:
  description:
    - What only a server has. Null on agents.
    - Fields that are not listed here are for the collection's own roles, and may change.
  type: dict
  returned: when installed
  contains:
    datastore:
      description: V(etcd), V(sqlite), V(external), or V(none) with C(disable-etcd).
      type: str
    unhealthy:
      description: Why the server is not fit to serve, or null.
      type: str
    accepts:
      description: The fingerprints that the running process accepts as C(server) and as C(node), each null if unknown.
      type: dict
"""

from ansible.module_utils.basic import AnsibleModule

from ..module_utils._ansible_module import NODE_OPTIONS, Result, run_module
from ..module_utils._node.files_and_commands import Machine
from ..module_utils._node_info import node_info
from ..module_utils._run_commands import run_command


def look(module: AnsibleModule) -> Result:
    params = module.params
    return node_info(Machine(params["root"], run_command), params["service"], audit=params["audit"])


def main() -> None:
    run_module({**NODE_OPTIONS, "audit": {"type": "bool", "default": False}}, look)


if __name__ == "__main__":
    main()
