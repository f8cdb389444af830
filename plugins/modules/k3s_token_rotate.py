#!/usr/bin/python
# Copyright (c) the k3stoken authors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: k3s_token_rotate
short_description: Bring a k3s or RKE2 node to a new token
version_added: 0.1.0
author: k3stoken authors (!UNKNOWN)
description:
  - On a cluster's only server, one task does the whole rotation. It records the new token in the keyring, takes a
    snapshot, moves the datastore to the token, rewrites the place that the token comes from, restarts the server,
    and checks that the new token is accepted and the old one refused. A task that was cut short can be run again.
  - On an agent, it proves O(new_token) against the agent's server, rewrites the token and restarts the agent.
  - It refuses a server that has peers. For those, use the role or playbook C(k3stoken.fleet.rotate).
extends_documentation_fragment:
  - k3stoken.fleet._common
  - k3stoken.fleet._common.node
  - k3stoken.fleet._common.step
  - k3stoken.fleet._attributes
options:
  rotate:
    description: On a server, which token. V(agent) sets or changes the separate agent token.
    type: str
    choices: [server, agent]
    default: server
  remove_agent_token:
    description: With O(rotate=agent), remove it instead.
    type: bool
    default: false
  new_token:
    description:
      - The token to reach, as a password, a whole K10 token of this cluster, or a fingerprint from the keyring.
      - If left out on a server, one is generated, and so every run rotates unless O(max_age) is set.
    type: raw
  max_age:
    description: Rotate only if the token is older than this, such as V(90d) or V(12h).
    type: str
  restart:
    description: Whether to restart an agent after the rewrite. Servers always restart.
    type: bool
    default: true
  return_token:
    description: Return a token that this task generated. Set C(no_log) on the task as well.
    type: bool
    default: false
  allow_managed:
    description: Go on although Rancher, Harvester or NixOS owns the node and will write the old token back.
    type: bool
    default: false
  take_over:
    description: The id of a dead run whose cluster lock this one may take.
    type: str
  timeout:
    description: The seconds that the node gets to come back after its restart.
    type: float
    default: 300
  settle:
    description: The seconds for which it must then stay healthy, with one process id.
    type: float
    default: 3
"""

EXAMPLES = r"""
- name: Rotate a lone server to a token from the vault
  k3stoken.fleet.k3s_token_rotate:
    new_token: "{{ vault_k3s_token }}"

- name: Rotate to a generated token once the present one is 90 days old
  k3stoken.fleet.k3s_token_rotate:
    max_age: 90d
    return_token: true
  register: rotation
  no_log: true
"""

RETURN = r"""
msg:
  description: What was done, and what is left to update elsewhere.
  type: str
  returned: always
fingerprint:
  description: The fingerprint of the token that the node ends on.
  type: str
  returned: success
plan:
  description: The plan, line by line. Empty on an agent.
  type: list
  elements: str
  returned: success
token:
  description: The generated token in its K10 form.
  type: str
  returned: when O(return_token=true) and this task generated one
"""

from ansible.module_utils.basic import AnsibleModule

from ..module_utils._ansible_module import NODE_OPTIONS, Result, mask_in_output, run_module
from ..module_utils._node.find_k3s_service import discover
from ..module_utils._plans.shared.fleet_request import FleetRequest
from ..module_utils._runs.prepare_rotate import RotateOptions
from ..module_utils._runs.rotate_one_node import rotate_one_node
from ..module_utils._step_requests import STEP_OPTIONS, run_steps, surroundings


def rotate(module: AnsibleModule) -> Result:
    params = module.params
    if params["step"]:
        return run_steps(params, check=module.check_mode)
    request = FleetRequest(
        goal=params["rotate"],
        remove_agent_token=params["remove_agent_token"],
        restart_agents=params["restart"],
        allow_managed=params["allow_managed"],
    )
    machine, service, clock, timeouts = surroundings(params)
    generated: list[str] = []
    done = rotate_one_node(
        discover(machine, service),
        RotateOptions(request, params["new_token"], params["max_age"]),
        clock,
        timeouts,
        take_over=params["take_over"],
        check=module.check_mode,
        announce=generated.append,
    )
    result = {**done.outcome.as_result(), "fingerprint": done.fingerprint, "plan": done.plan}
    if generated and params["return_token"]:
        result["token"] = mask_in_output(generated[0])
    return result


def main() -> None:
    options = {
        **NODE_OPTIONS,
        "rotate": {"type": "str", "choices": ["server", "agent"], "default": "server"},
        "remove_agent_token": {"type": "bool", "default": False},
        "new_token": {"type": "raw", "no_log": True},
        "max_age": {"type": "str"},
        "restart": {"type": "bool", "default": True},
        "return_token": {"type": "bool", "default": False},
        "allow_managed": {"type": "bool", "default": False},
        "take_over": {"type": "str"},
        **STEP_OPTIONS,
    }
    run_module(options, rotate)


if __name__ == "__main__":
    main()
