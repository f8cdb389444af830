"""What a restore learns of each server and of its snapshot, beyond the survey. It holds no secret."""

from __future__ import annotations

import re
import typing as t

LATEST = "latest"
KEPT_PREFIX = "before-restore"  # Of the folder for what was replaced, and in the name of the snapshot before.
IN_BUCKET = "s3://"


class FoundSnapshot(t.TypedDict):
    """A snapshot that may be the one asked for."""

    place: str  # A path, or a URL in the bucket.
    name: str
    taken: float


class RestoreFacts(t.TypedDict):
    """A host as a place to restore on."""

    bare: bool  # It has the binary and no service. Its facts are as they would be with one.
    obstacle: t.Optional[str]
    free: int  # Bytes, where its datastore goes.
    wants_etcd: bool
    encrypts: bool
    found: list[FoundSnapshot]
    unlisted: t.Optional[str]  # Why the bucket could not be searched.
    reconnected_after: t.Optional[str]  # Of an agent: the id of the last restore that it came back from.


class SnapshotContents(t.TypedDict):
    kind: str  # etcd or sqlite
    digest: str
    size: int  # Unpacked.
    sealed: dict[str, str]  # The bootstrap data, by the fingerprint of the token that opens it.
    nodes: list[str]
    versions: list[str]  # The versions that its Nodes ran.


def found_at(place: str, modified: float) -> FoundSnapshot:
    """k3s ends a name with the time, which a copy keeps."""
    name = place.rpartition("/")[2]
    stamp = re.search(r"-([0-9]{10})(?:\.zip)?$", name)
    return {"place": place, "name": name, "taken": float(stamp[1]) if stamp else modified}
