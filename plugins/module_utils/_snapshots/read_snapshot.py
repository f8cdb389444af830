"""Which token opens a snapshot: etcd or sqlite, plain or zipped."""

from __future__ import annotations

import codecs
import contextlib
import hashlib
import os
import re
import shutil
import stat
import tempfile
import typing as t
import zipfile
import zlib

from .._errors import InputError
from .._tokens import bootstrap_data
from .._tokens.bootstrap_data import KEY_PREFIX
from .._tokens.token_formats import fingerprint
from . import etcd_bolt_file, sqlite_kine
from .etcd_bolt_file import damaged

UNPACKED_LIMIT = 16 * 1024**3
_BLOCK = 1024 * 1024
_DIGEST_SIZE = 32
_SPARE_ROOM = 16 * _BLOCK
# A key's name with ciphertext behind it. Freed pages hold these where no walk of the tree leads.
_SEALED = re.compile(rb"/bootstrap/([0-9a-f]{12}).{0,48}?[0-9a-f]{16}:[A-Za-z0-9+/]{40}", re.S)
_SEALED_SIZE = 160
# What macOS, Windows, k3s and sqlite leave beside a datastore, and a zip of its folder takes along.
_LITTER = re.compile(r"(?:^|/)(?:__MACOSX/|\.metadata/|\._[^/]*$|(?:\.DS_Store|Thumbs\.db|desktop\.ini)$)|-shm$|/$")
_PACKERS = {
    "gzip": (0, b"\x1f\x8b"),
    "bzip2": (0, b"BZh"),
    "xz": (0, b"\xfd7zXZ"),
    "zstd": (0, b"\x28\xb5\x2f\xfd"),
    "7z": (0, b"7z\xbc\xaf"),
    "zip": (0, b"PK"),
    "tar": (257, b"ustar"),
}
_NODE_PREFIX = "/registry/minions/"
# As field 7 of a Node's system info in protobuf, or in JSON. Labels may name other versions.
_KUBELET_VERSION = re.compile(rb'(?:\x3a[\x06-\x28]|"kubeletVersion": ?")(v1\.\d+\.\d+)')


class Snapshot(t.NamedTuple):
    kind: str  # etcd or sqlite
    live: dict[str, bytes]  # By fingerprint. More than one is left by a rotation that failed half-way.
    superseded: list[str]
    nodes: dict[str, str | None]  # The version that each ran.
    size: int  # Unpacked.

    def opened_by(self, passwords: t.Iterable[str]) -> str | None:
        """The fingerprint of the password that decrypts it."""
        for password in passwords:
            value = self.live.get(fingerprint(password))
            if value and bootstrap_data.decrypt(password, value) is not None:
                return fingerprint(password)
        return None


def read_snapshot(path: str, scratch: str | None = None) -> Snapshot:
    """`scratch` is the folder to unpack in, if not TMPDIR."""
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise InputError(f"{path} is not a file", "Give a snapshot, or a state.db.")
        with contextlib.ExitStack() as stack:
            if is_zipped(path) or os.path.exists(f"{path}-wal"):
                # sqlite writes beside a database that has a log, so it gets a copy.
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".k3stoken-", dir=scratch))
                unpack(path, f"{folder}/db")
                path = f"{folder}/db"
            return _read_plain(path)
    except OSError as error:
        raise InputError(
            f"Cannot read the snapshot: {error}", f"Check the path, your rights, and room in {scratch or 'TMPDIR'}."
        ) from None


def unpack(path: str, copy: str) -> None:
    """The database goes to `copy`, and its log, if it has one, beside it."""
    if is_zipped(path):
        _unzip(path, copy)
        return
    for ending in ("", "-wal") if os.path.exists(f"{path}-wal") else ("",):
        shutil.copyfile(path + ending, copy + ending)


def check_room(folder: str, size: int) -> None:
    """Before it is written, since a datastore that runs may share the disk."""
    free, needed = shutil.disk_usage(folder).free, size + _SPARE_ROOM
    if free < needed:
        raise InputError(
            f"There is too little disk to open it: {free >> 20} MiB are free, and it takes {needed >> 20} MiB",
            f"Make room on the disk of {folder}.",
        )


def is_zipped(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"PK"


def datastore_in(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """The database under "", and its log, if it has one, under "-wal"."""
    members = [m for m in archive.infolist() if not _LITTER.search(m.filename.replace("\\", "/"))]
    endings = {"-wal" if member.filename.endswith("-wal") else "": member for member in members}
    if "" not in endings or len(endings) < len(members):
        raise InputError("The zip does not hold exactly one datastore", "Unpack it, and give that file.")
    return endings


def _kind(head: bytes) -> str:
    if head.startswith(sqlite_kine.MAGIC):
        return "sqlite"
    if head[16:20] == etcd_bolt_file.MAGIC or head[4112:4116] == etcd_bolt_file.MAGIC:
        return "etcd"
    for packer, (at, magic) in _PACKERS.items():
        if head.startswith(magic, at):
            raise InputError(f"The snapshot is packed with {packer}", "Unpack it, and give that file.")
    if head.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise InputError(
            "The file was saved as text, which ruins a snapshot", "Copy it again byte for byte, as scp does."
        )
    raise InputError("The file is neither an etcd snapshot nor a sqlite database", "Check that it is the right one.")


def _read_plain(path: str) -> Snapshot:
    with open(path, "rb") as file:
        kind = _kind(file.read(_BLOCK))
        if kind == "etcd":
            values, nodes = _sorted_out(etcd_bolt_file.history(file, KEY_PREFIX, _NODE_PREFIX))
        held = _scan(file, has_digest=kind == "etcd")
    if kind == "sqlite":
        has_log = os.path.exists(f"{path}-wal")
        if has_log:
            with open(f"{path}-wal", "rb") as log:
                held |= _scan(log, has_digest=False)
        with sqlite_kine.opened(path, "mode=rw" if has_log else "immutable=1") as database:
            values, nodes = _sorted_out(sqlite_kine.history(database, KEY_PREFIX, _NODE_PREFIX))
            sqlite_kine.check(database)
    live = {name[len(KEY_PREFIX) :]: value for name, value in values.items() if value}
    if not live:
        advice = "Put its -wal file beside it." if kind == "sqlite" else "Check that it is a k3s or RKE2 cluster's."
        raise InputError("The datastore holds no bootstrap data", advice)
    return Snapshot(kind, live, sorted(held - set(live)), nodes, os.path.getsize(path))


def _sorted_out(writes: t.Iterable[etcd_bolt_file.Write]) -> tuple[dict[str, bytes | None], dict[str, str | None]]:
    """The bootstrap keys, and the Nodes. Of those only the version is kept, since a cluster may have thousands."""
    nodes: dict[str, str | None] = {}

    def others() -> t.Iterator[etcd_bolt_file.Write]:
        for write in writes:
            if not write.name.startswith(_NODE_PREFIX):
                yield write
            elif write.value is None:
                nodes.pop(write.name[len(_NODE_PREFIX) :], None)
            else:
                found = _KUBELET_VERSION.search(write.value)
                nodes[write.name[len(_NODE_PREFIX) :]] = found[1].decode() if found else None

    return etcd_bolt_file.last_values(others())[1], nodes


def _scan(file: t.BinaryIO, *, has_digest: bool) -> set[str]:
    """Every key whose ciphertext is in the file. On the way, check the digest that ends an etcd snapshot."""
    size = file.seek(0, os.SEEK_END)
    trailer = size % 512 if has_digest else 0
    if trailer not in (0, _DIGEST_SIZE):
        raise damaged("it is cut short")
    file.seek(0)
    digest, found, carried = hashlib.sha256(), set(), b""
    while block := file.read(min(_BLOCK, size - trailer - file.tell())):
        digest.update(block if trailer else b"")
        found.update(_SEALED.findall(carried + block))
        carried = block[-_SEALED_SIZE:]
    if trailer and file.read() != digest.digest():
        raise damaged("its checksum does not match")
    return {name.decode() for name in found}


def _unzip(path: str, copy: str) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            endings = datastore_in(archive)
            members = endings.values()
            if sum(member.file_size for member in members) > UNPACKED_LIMIT:
                raise InputError(f"The zip unpacks past the limit of {UNPACKED_LIMIT >> 30} GiB", "Check what it is.")
            check_room(os.path.dirname(copy), sum(member.file_size for member in members))
            # Only these two methods unpack in bounded steps.
            if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
                raise InputError("The zip is packed by another method than k3s's", "Unpack it, and give that file.")
            with archive.open(endings[""]) as packed:
                _kind(packed.read(_BLOCK))
            for ending, member in endings.items():
                with archive.open(member) as packed, open(copy + ending, "wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked, _BLOCK)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, IndexError):
        raise damaged("the zip cannot be unpacked") from None
