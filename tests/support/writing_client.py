"""A client that writes to every server all through a restore, and a watch on the copies that the restore keeps."""

import contextlib
import os

from lab.standin import client

from .background_loop import repeating
from .restoring import MARKS, marks


def kept_copies(cluster, earlier=()):
    """The size and date of each file, by the copy's folder."""
    folders = (each for s in cluster.servers for each in s.path(s.server_dir).glob("db/before-restore-*/etcd"))
    return {
        folder: {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}
        for folder in folders
        if folder not in earlier
    }


@contextlib.contextmanager
def no_write_lost_once_data_has_moved(cluster):
    earlier, first_seen, acknowledged = kept_copies(cluster), {}, {False: set(), True: set()}

    def watch():
        with contextlib.suppress(FileNotFoundError):
            for folder, files in kept_copies(cluster, earlier).items():
                first_seen.setdefault(folder, files)

    def write(server):
        has_moved, name = bool(first_seen), f"write-{os.urandom(6).hex()}"
        with contextlib.suppress(*client.NETWORK_ERRORS, ValueError):
            if cluster.api("POST", MARKS, {"metadata": {"name": f"mark-{name}"}}, server=server, timeout=2)[0] == 201:
                acknowledged[has_moved].add(name)

    with contextlib.ExitStack() as threads:
        threads.enter_context(repeating(watch, 0.05))
        for server in cluster.servers:
            threads.enter_context(repeating(lambda server=server: write(server), 0.3))
        yield
    print(f"writes acknowledged before any data moved: {len(acknowledged[False])}, after: {len(acknowledged[True])}")
    assert acknowledged[True]
    assert not acknowledged[True] - marks(cluster)
    assert first_seen
    assert kept_copies(cluster, earlier) == first_seen
