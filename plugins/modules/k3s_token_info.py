#!/usr/bin/python
# Copyright (c) the k3stoken authors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: k3s_token_info
short_description: List k3s and RKE2 bootstrap tokens
version_added: 0.1.0
author: k3stoken authors (!UNKNOWN)
description:
  - Lists the cluster's bootstrap tokens, without their secrets.
  - Runs on a server, which needs nothing installed, or on the controller with a kubeconfig.
extends_documentation_fragment:
  - k3stoken.fleet._common
  - k3stoken.fleet._common.kube
  - k3stoken.fleet._attributes.info
options:
  id:
    description: Only the token with this id.
    type: str
  name:
    description: Only the token with this name.
    type: str
"""

EXAMPLES = r"""
- name: List the tokens
  k3stoken.fleet.k3s_token_info:
  register: bootstrap

- name: Show those that never expire
  ansible.builtin.debug:
    msg: "{{ bootstrap.tokens | selectattr('expires', 'none') | map(attribute='id') | list }}"
"""

RETURN = r"""
tokens:
  description: The tokens, by id.
  type: list
  elements: dict
  returned: success
  contains:
    id:
      description: The token's public half.
      type: str
    name:
      description: The name that it was given here, or null.
      type: str
    description:
      description: Its description.
      type: str
    expires:
      description: When it expires, in UTC, or null for never.
      type: str
    usages:
      description: Its usages.
      type: list
      elements: str
    groups:
      description: Its extra groups.
      type: list
      elements: str
    valid:
      description: False if its Secret is malformed.
      type: bool
    problem:
      description: What is wrong with the Secret, or null.
      type: str
"""

import os

from ansible.module_utils.basic import AnsibleModule

from ..module_utils._ansible_module import KUBE_OPTIONS, Result, run_module
from ..module_utils._clock import Clock
from ..module_utils._cluster.bootstrap_token_modules import list_tokens
from ..module_utils._cluster.kube.config import KubeOptions
from ..module_utils._cluster.kube.connect import Connection
from ..module_utils._run_commands import run_plugin


def look(module: AnsibleModule) -> Result:
    connection = Connection(KubeOptions.among(module.params), os.environ, run_plugin, Clock(), warn=module.warn)
    return {"changed": False, "tokens": list_tokens(connection, module.params["id"], module.params["name"])}


def main() -> None:
    run_module({**KUBE_OPTIONS, "id": {"type": "str"}, "name": {"type": "str"}}, look)


if __name__ == "__main__":
    main()
