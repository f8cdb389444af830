# Copyright (c) the k3stoken authors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: _hosts
short_description: The host pattern of the collection's playbooks (private)
version_added: 0.1.0
author: k3stoken authors (!UNKNOWN)
description: Picks the groups that k3s and RKE2 installers use, and fails where the play would do nothing.
positional: pattern, join_groups
options:
  _input:
    description: The inventory's groups.
    type: dict
    required: true
  pattern:
    description: The user's own pattern, if any.
    type: raw
  join_groups:
    description: For a join, the user's own names of the server group and the agent group, if any.
    type: list
    elements: raw
"""

EXAMPLES = r"""
pattern: "{{ groups | k3stoken.fleet._hosts }}"
"""

RETURN = r"""
_value:
  description: A host pattern.
  type: str
"""

import typing as t

from ..plugin_utils._play_hosts import play_hosts


class FilterModule:
    def filters(self) -> dict[str, t.Callable[..., t.Any]]:
        return {"_hosts": play_hosts}
