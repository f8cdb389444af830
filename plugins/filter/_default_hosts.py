# Copyright (c) the k3stoken authors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: _default_hosts
short_description: The host pattern of the collection's playbooks (private)
version_added: 0.1.0
author: k3stoken authors (!UNKNOWN)
description: Picks the groups that k3s and RKE2 installers use, or else V(all). Only for the collection's own playbooks.
options:
  _input:
    description: The inventory's groups.
    type: dict
    required: true
"""

EXAMPLES = r"""
pattern: "{{ groups | k3stoken.fleet._default_hosts }}"
"""

RETURN = r"""
_value:
  description: A host pattern.
  type: str
"""

import typing as t

from ..plugin_utils._inventory import default_hosts


class FilterModule:
    def filters(self) -> dict[str, t.Callable[..., t.Any]]:
        return {"_default_hosts": default_hosts}
