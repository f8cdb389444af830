"""Snapshots as a server reaches them: on its disk, in its bucket, or sent by the controller."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
import typing as t

from ..._errors import InputError, K3sTokenError, NodeError
from ..._facts.restore_facts import IN_BUCKET, KEPT_PREFIX, LATEST, FoundSnapshot, SnapshotContents, found_at
from ..._server.k3s_server import Server
from ..._server.local_snapshots import snapshot_paths
from ..._server.s3_bucket import bucket_of
from ..._snapshots.read_snapshot import check_room
from ..._snapshots.snapshot_contents import contents_of, make_ready
from ..._steps.restore_steps import UnpackSnapshot
from ..step_context import StepContext
from ..step_outcome import Outcome

UNPACKED = "db/k3stoken-restore/snapshot"


def find(server: Server, asked: str) -> tuple[list[FoundSnapshot], str | None]:
    """The snapshots that may be meant, and why the bucket could not be searched."""
    machine = server.node.machine

    def on_disk(paths: t.Iterable[str]) -> list[FoundSnapshot]:
        return [found_at(path, status.st_mtime) for path in paths if (status := machine.stat(path))]

    if asked.startswith("/"):
        return on_disk([asked]), None
    found, unlisted = on_disk(snapshot_paths(server)), None
    if asked not in (each["name"] for each in found):
        try:
            bucket = bucket_of(server)
            found += [found_at(bucket.url(each.name), each.modified) for each in bucket.snapshots()] if bucket else []
        except K3sTokenError as error:
            unlisted = str(error)
    if asked == LATEST:  # What an earlier restore replaced is never taken for the latest.
        ordinary = (each for each in found if KEPT_PREFIX not in each["name"])
        return sorted(ordinary, key=lambda each: -each["taken"])[:1], unlisted
    exact = [each for each in found if asked in (each["name"], each["place"])]
    return exact or [each for each in found if each["name"].startswith((f"{asked}-", f"{asked}."))], unlisted


def scratch_of(server: Server) -> str:
    """On the datastore's own disk, since /tmp may be memory."""
    folder = server.node.machine.locate(server.path("db"))
    while not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    return folder


def inspect(server: Server, place: str) -> SnapshotContents:
    with _as_file(server, place) as path:
        return contents_of(path, scratch_of(server))


def unpack_snapshot(context: StepContext, step: UnpackSnapshot) -> Outcome:
    server = context.server
    target = server.node.machine.locate(server.path(UNPACKED))
    remove_unpacked(server)
    os.makedirs(os.path.dirname(os.path.dirname(target)), 0o700, exist_ok=True)
    os.mkdir(os.path.dirname(target), 0o700)
    try:
        sent = contextlib.nullcontext(context.transferred_file) if step.on_controller else None
        with sent or _as_file(server, step.place) as path:
            make_ready(path, step.digest, f"{target}.part")
        os.rename(f"{target}.part", target)
    except (K3sTokenError, OSError) as error:
        remove_unpacked(server)
        if isinstance(error, K3sTokenError):
            raise
        raise NodeError(f"The snapshot cannot be copied: {error.strerror}", "Fix that, then run again.") from None
    return Outcome(True, f"unpacked {step.place}")


def remove_unpacked(server: Server) -> None:
    shutil.rmtree(os.path.dirname(server.node.machine.locate(server.path(UNPACKED))), ignore_errors=True)


@contextlib.contextmanager
def _as_file(server: Server, place: str) -> t.Iterator[str]:
    if not place.startswith(IN_BUCKET):
        yield server.node.machine.locate(place)
        return
    bucket = bucket_of(server)
    if bucket is None:
        raise InputError("This server has no S3 bucket", "Run again.")
    name = os.path.basename(place)
    check_room(scratch_of(server), sum(each.size for each in bucket.snapshots() if each.name == name))
    with tempfile.NamedTemporaryFile(prefix=".k3stoken-", dir=scratch_of(server)) as file:
        bucket.download(name, t.cast("t.BinaryIO", file))
        file.flush()
        yield file.name
