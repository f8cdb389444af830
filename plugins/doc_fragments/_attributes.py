"""What check mode and diff mode mean for this collection's modules."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options: {}
attributes:
  check_mode:
    description: Reports what would change, and changes nothing.
    support: full
  diff_mode:
    description: Shows what changes, with fingerprints in place of secrets.
    support: full
"""

    INFO = r"""
options: {}
attributes:
  check_mode:
    description: The module changes nothing, so it runs in check mode too.
    support: full
  diff_mode:
    description: There is never a change to show.
    support: N/A
    details: The module changes nothing.
"""
