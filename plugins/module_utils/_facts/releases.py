"""What depends on the release of k3s or RKE2, where the server itself cannot be asked."""

from __future__ import annotations

import re

# Each has the first patch release with the change, by minor version. Every later minor version has the change.
FirstPatches = dict[int, int]
TOKEN_ROTATION: FirstPatches = {25: 15, 26: 10, 27: 7, 28: 3}
SINGLE_STAGE_KEY_ROTATION: FirstPatches = {30: 5, 31: 1}
# Before, a server gave its peers the files on its own disk, however old they were.
BOOTSTRAP_DATA_FROM_DATASTORE: FirstPatches = {29: 15, 30: 11, 31: 7, 32: 3}


def release_of(version: str | None) -> tuple[int, int] | None:
    """The minor and the patch number."""
    found = re.match(r"v1\.(\d+)\.(\d+)", version or "")
    return (int(found[1]), int(found[2])) if found else None


def lacks(version: str | None, change: FirstPatches) -> bool:
    """False for a version that is not known."""
    release = release_of(version)
    return release is not None and (release[0] < min(change) or release[1] < change.get(release[0], 0))
