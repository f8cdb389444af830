"""One machine's files and commands. Paths are as the node sees them, whatever folder is its root."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import stat
import typing as t

from .._errors import NodeError

FILE_LIMIT = 1024 * 1024
_MOST_LINKS = 40
_LABEL = "security.selinux"


class Completed(t.NamedTuple):
    status: int  # 127 if the program was not found, 124 if it ran out of time.
    stdout: str
    stderr: str


Runner = t.Callable[[t.Sequence[str], float], tuple[int, str, str]]


class Machine:
    def __init__(self, root: str = "/", run: Runner | None = None, drafts: t.Mapping[str, bytes] | None = None):
        self.root = os.path.abspath(root)
        self._run = run
        self._drafts = drafts or {}

    def with_drafts(self, contents: t.Mapping[str, bytes]) -> Machine:
        """This machine as it would read if these files were written."""
        drafts = {self.locate(path): content for path, content in contents.items()}
        return Machine(self.root, self._run, {**self._drafts, **drafts})

    def run(self, argv: t.Sequence[str], timeout: float = 30) -> Completed:
        return Completed(*self._run(argv, timeout)) if self._run else Completed(127, "", "commands are not run here")

    def resolve(self, path: str) -> str:
        """With every symlink followed, and none leading out of the root."""
        if "\0" in path:
            raise NodeError("A path in this node's configuration holds a NUL", "Correct it.")
        resolved, pending, links = "/", path.split("/")[::-1], 0
        while pending:
            step = os.path.normpath(os.path.join(resolved, pending.pop()))
            try:
                target = os.readlink(self._on_disk(step))
            except (OSError, ValueError):
                resolved = step
                continue
            links += 1
            if links > _MOST_LINKS:
                raise NodeError(f"{path} is a loop of symlinks", "Correct it.")
            resolved = "/" if target.startswith("/") else resolved
            pending += target.split("/")[::-1]
        return resolved

    def locate(self, path: str) -> str:
        """Where the file is on this disk."""
        return self._on_disk(self.resolve(path))

    def program(self, name: str) -> str:
        return self.locate(name) if "/" in name else name

    def is_link(self, path: str) -> bool:
        folder, name = os.path.split(path)
        return os.path.islink(os.path.join(self.locate(folder), name))

    def stat(self, path: str) -> os.stat_result | None:
        with _failing_as("Cannot look at", path), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return os.stat(self.locate(path))
        return None

    def exists(self, path: str) -> bool:
        return self.stat(path) is not None or self.locate(path) in self._drafts

    def is_folder(self, path: str) -> bool:
        status = self.stat(path)
        return status is not None and stat.S_ISDIR(status.st_mode)

    def listdir(self, path: str) -> list[str]:
        """Sorted by bytes, as systemd and Go sort."""
        location = self.locate(path)
        names = {os.path.basename(draft) for draft in self._drafts if os.path.dirname(draft) == location}
        with _failing_as("Cannot list", path), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            names.update(os.listdir(location))
        return sorted(names, key=os.fsencode)

    def read(self, path: str) -> bytes | None:
        if self.resolve(path) == "/dev/null":
            return b""
        location, status = self.locate(path), self.stat(path)
        if location in self._drafts or status is None:
            return self._drafts.get(location)
        if not stat.S_ISREG(status.st_mode) or status.st_size > FILE_LIMIT:
            raise NodeError(f"{path} is not a plain file of at most {FILE_LIMIT >> 20} MiB", "Check what it is.")
        with _failing_as("Cannot read", path), open(location, "rb") as file:
            return file.read(FILE_LIMIT)

    def others_can_read(self, path: str) -> bool:
        status = self.stat(path)
        return status is not None and bool(
            status.st_mode & stat.S_IROTH or (status.st_mode & stat.S_IRGRP and status.st_gid != 0)
        )

    def check_writable(self, path: str) -> None:
        location = self.locate(path)
        folder = os.path.dirname(location)
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        # For root, this is false on a read-only mount and for an immutable file.
        status = self.stat(path)
        own_file = not status or os.access(location, os.W_OK) or 0 != os.geteuid() == status.st_uid
        if not own_file or not os.access(folder, os.W_OK):
            raise NodeError(
                f"{path} cannot be written", "Change the token where this file comes from, or make it writable."
            )

    def write(self, path: str, content: bytes, *, mode: int | None = None) -> None:
        self.write_all({path: content}, mode=mode)

    def write_all(self, contents: t.Mapping[str, bytes], *, mode: int | None = None) -> None:
        """Replace files atomically, and none unless there is room for all. Unless a mode is given, they end private."""
        staged: dict[str, str] = {}
        try:
            for path, content in contents.items():
                folder, name = os.path.split(self.locate(path))
                # Hidden, and with an ending that neither k3s nor systemd loads.
                staged[path] = os.path.join(folder, f".{name}.k3stoken-new")
                with _failing_as("Cannot write", path):
                    os.makedirs(folder, 0o700 if mode is None else 0o755, exist_ok=True)
                    self._stage(path, staged[path], content, mode)
            for path, draft in staged.items():
                with _failing_as("Cannot replace", path):
                    os.replace(draft, self.locate(path))
                    _sync_folder(os.path.dirname(draft))
        finally:
            for draft in staged.values():
                with contextlib.suppress(OSError):
                    os.unlink(draft)

    def remove(self, path: str) -> None:
        folder, name = os.path.split(path)
        with _failing_as("Cannot remove", path), contextlib.suppress(FileNotFoundError):
            os.unlink(os.path.join(self.locate(folder), name))

    def _stage(self, path: str, draft: str, content: bytes, mode: int | None) -> None:
        old = self.stat(path)
        if mode is None:
            mode = stat.S_IMODE(old.st_mode) & ~(0o077 if self.others_can_read(path) else 0) if old else 0o600
        with contextlib.suppress(FileNotFoundError):
            os.unlink(draft)
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(content)
            file.flush()
            if old:
                os.fchown(file.fileno(), old.st_uid, old.st_gid)
                _copy_label(self.locate(path), draft)
            os.fchmod(file.fileno(), mode)
            os.fsync(file.fileno())

    def _on_disk(self, resolved: str) -> str:
        return os.path.join(self.root, resolved.lstrip("/"))


def sha256_of(location: str) -> str:
    digest = hashlib.sha256()
    with open(location, "rb") as file:
        for block in iter(lambda: file.read(1 << 20), b""):
            digest.update(block)
    return digest.hexdigest()


def _copy_label(source: str, target: str) -> None:
    try:
        label = os.getxattr(source, _LABEL)
    except (OSError, AttributeError):  # No SELinux, or not Linux.
        return
    if label != os.getxattr(target, _LABEL):
        os.setxattr(target, _LABEL, label)


def _sync_folder(folder: str) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _failing_as(action: str, path: str) -> t.Iterator[None]:
    try:
        yield
    except OSError as error:
        advice = {errno.EACCES: "Run as root.", errno.ENOSPC: "Free some space, then run again."}
        raise NodeError(f"{action} {path}: {error.strerror}", advice.get(error.errno or 0, "Fix that first.")) from None
    except UnicodeEncodeError:
        raise NodeError(f"{action} a path that is not valid text", "Correct the node's configuration.") from None
