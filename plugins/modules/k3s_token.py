#!/usr/bin/python
# Copyright (c) the k3stoken authors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: k3s_token
short_description: Create, fix and revoke k3s and RKE2 bootstrap tokens
version_added: 0.1.0
author: k3stoken authors (!UNKNOWN)
description:
  - Keeps a bootstrap token present or absent. It is found by O(name), O(id) or O(token), and fixed in place.
  - An option that is left out keeps its present value, and has k3s's default on a new token.
  - Runs on a server, which needs nothing installed, or on the controller with a kubeconfig.
  - A result that holds a token is hidden from the output, and can still be registered. Before ansible-core 2.22,
    also set C(no_log), since the SSH connection prints raw results at C(-vvv).
extends_documentation_fragment:
  - k3stoken.fleet._common
  - k3stoken.fleet._common.kube
  - k3stoken.fleet._attributes
options:
  state: &state
    description: Whether the token must exist. V(present) if left out.
    type: str
    choices: [present, absent]
  name: &name
    description: A name of your own, kept as a label. With it, a second run finds a generated token again.
    type: str
  id: &id
    description: The token's public half. Its secret half is generated.
    type: str
  token: &token
    description: The whole token, as C(id.secret) or in its K10 form. It is never returned.
    type: str
  ttl: &ttl
    description:
      - How long it lives, such as V(2h) or V(7d). V(0) is for ever. A new token gets V(24h).
      - An existing token is changed only if it has expired, or would outlive this ttl.
    type: str
  renew_before: &renew_before
    description: Give the token a whole O(ttl) again once less than this is left.
    type: str
  description: &description
    description: Free text.
    type: str
  usages: &usages
    description: What it is for. A new token gets both.
    type: list
    elements: str
    choices: [authentication, signing]
  groups: &groups
    description:
      - Its extra groups, each of the form C(system:bootstrappers:<name>).
      - A new token gets the distribution's C(default-node-token) group.
    type: list
    elements: str
  tokens:
    description: Many tokens in one task. The task's own O(state), O(ttl) and the like are their defaults.
    type: list
    elements: dict
    suboptions:
      state: *state
      name: *name
      id: *id
      token: *token
      ttl: *ttl
      renew_before: *renew_before
      description: *description
      usages: *usages
      groups: *groups
  reveal:
    description: Return a generated token on every run, and not only on the one that made it.
    type: bool
    default: false
"""

EXAMPLES = r"""
- name: Keep a token for the autoscaler, and extend it in its last two days
  k3stoken.fleet.k3s_token:
    name: autoscaler
    ttl: 7d
    renew_before: 2d
    description: For new workers
    reveal: true
  register: autoscaler
  no_log: true

- name: Create a token that is already known
  k3stoken.fleet.k3s_token:
    token: "{{ vault_bootstrap_token }}"
    ttl: "0"
    groups: [system:bootstrappers:edge]

- name: Keep one token for each rack, and revoke an old one
  k3stoken.fleet.k3s_token:
    ttl: 1h
    tokens:
      - name: rack-1
      - name: rack-2
      - id: abc123
        state: absent
  no_log: true
"""

RETURN = r"""
token:
  description: The token, in its K10 form if RV(ca_hash) is known.
  type: str
  returned: without O(tokens), when this run generated it or O(reveal=true)
id:
  description: The token's id. The other fields of RV(tokens) stand beside it.
  type: str
  returned: without O(tokens)
ca_hash:
  description: The hash of the cluster's own CA. Null if it cannot be known, or if no token is to be present.
  type: str
  returned: success
tokens:
  description:
    - One entry for each token, in the order given, with the fields of M(k3stoken.fleet.k3s_token_info), C(state),
      C(changed) and, as for RV(token), C(token).
    - After a failure, the entries that were done.
  type: list
  elements: dict
  returned: always
"""

import os

from ansible.module_utils.basic import AnsibleModule

from ..module_utils._ansible_module import KUBE_OPTIONS, Options, Result, mask_in_output, run_module
from ..module_utils._clock import Clock
from ..module_utils._cluster.bootstrap_token_modules import ensure_tokens
from ..module_utils._cluster.kube.config import KubeOptions
from ..module_utils._cluster.kube.connect import Connection
from ..module_utils._run_commands import run_plugin

TOKEN_OPTIONS: Options = {
    "state": {"type": "str", "choices": ["present", "absent"]},
    "name": {"type": "str"},
    "id": {"type": "str"},
    "token": {"type": "str", "no_log": True},
    "ttl": {"type": "str"},
    "renew_before": {"type": "str"},
    "description": {"type": "str"},
    "usages": {"type": "list", "elements": "str", "choices": ["authentication", "signing"]},
    "groups": {"type": "list", "elements": "str"},
}


def ensure(module: AnsibleModule) -> Result:
    params, listed = module.params, module.params["tokens"]
    given = [
        {key: params[key] if each[key] is None else each[key] for key in TOKEN_OPTIONS}
        for each in ([params] if listed is None else listed)
    ]
    connection = Connection(KubeOptions.among(params), os.environ, run_plugin, Clock(), warn=module.warn)
    result = ensure_tokens(connection, given, reveal=params["reveal"], check=module.check_mode)
    for entry in result["tokens"]:
        if "token" in entry:
            mask_in_output(entry["token"][-16:])
    return {**result["tokens"][0], **result} if listed is None and result["tokens"] else result


def main() -> None:
    options = {
        **KUBE_OPTIONS,
        **TOKEN_OPTIONS,
        "tokens": {"type": "list", "elements": "dict", "options": TOKEN_OPTIONS, "no_log": False},
        "reveal": {"type": "bool", "default": False},
    }
    run_module(options, ensure, mutually_exclusive=[("tokens", "name"), ("tokens", "id"), ("tokens", "token")])


if __name__ == "__main__":
    main()
