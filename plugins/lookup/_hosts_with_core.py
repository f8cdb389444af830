# Copyright (c) the k3stoken authors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: _hosts_with_core
short_description: The hosts that still keep the compiled core
version_added: 0.4.0
author: k3stoken authors (!UNKNOWN)
description:
  - Private to the collection's roles.
"""

import typing as t

from ansible.plugins.lookup import LookupBase

from ..plugin_utils._code_kept_on_nodes import recorded_hosts


class LookupModule(LookupBase):  # type: ignore[misc]
    def run(self, terms: list[str], variables: object = None, **options: t.Any) -> list[str]:
        return recorded_hosts()
