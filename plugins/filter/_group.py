# Copyright (c) the k3stoken authors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: _group
short_description: The inventory group of a role (private)
version_added: 0.1.0
author: k3stoken authors (!UNKNOWN)
description: Picks the first group that an installer uses for servers, or for agents.
positional: role
options:
  _input:
    description: The inventory's groups.
    type: dict
    required: true
  role:
    description: V(server) or V(agent).
    type: str
    required: true
"""

EXAMPLES = r"""
servers: "{{ groups | k3stoken.fleet._group('server') }}"
"""

RETURN = r"""
_value:
  description: The name of a group.
  type: str
"""

import typing as t

from ..plugin_utils._inventory import group_of


class FilterModule:
    def filters(self) -> dict[str, t.Callable[..., t.Any]]:
        return {"_group": group_of}
