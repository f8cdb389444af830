"""Options of every module that works on a node's own files."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  root:
    description:
      - The folder that holds the node's files, if that is not C(/). Paths are reported without it.
      - Services are still controlled with the C(systemctl) or C(rc-service) on E(PATH).
    type: path
    default: /
  service:
    description: The service to work on. Needed only on a host that has more than one k3s or RKE2 service.
    type: str
requirements:
  - Python 3.9 or later on the node, and nothing else
"""
