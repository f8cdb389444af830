"""etcd's file, a bbolt B+tree, read a page at a time."""

from __future__ import annotations

import os
import struct
import typing as t

from .._errors import InputError

MAGIC = struct.pack("<I", 0xED0CDAED)
_HEADER = struct.Struct("<QHHI")  # Page id, flags, element count, further pages.
_META = struct.Struct("<IIIIQQQQQQ")
_BRANCH_ELEMENT = struct.Struct("<IIQ")
_LEAF_ELEMENT = struct.Struct("<IIII")
_BRANCH, _LEAF = 1, 2
_PAGE_SIZES = [1 << shift for shift in range(9, 17)]
_TOMBSTONE_KEY_SIZE = 18
_LARGEST_VALUE = 16 * 1024 * 1024
_DEEPEST = 64
_MOST_NAMES = 1000


class Entry(t.NamedTuple):
    key_at: int
    key_size: int
    value_size: int

    @property
    def value_at(self) -> int:
        return self.key_at + self.key_size


class Write(t.NamedTuple):
    revision: int
    name: str
    value: bytes | None  # None for a deletion.


def damaged(problem: str) -> InputError:
    return InputError(f"The datastore file is damaged: {problem}", "Copy it again, or use another snapshot.")


def history(file: t.BinaryIO, *prefixes: str) -> t.Iterator[Write]:
    """Every write to a key with one of these prefixes, the oldest first."""
    tree, wanted = _Tree(file), tuple(prefix.encode() for prefix in prefixes)
    longest = max(map(len, wanted))
    for entry in tree.bucket(b"key"):
        # A record starts with its key: a tag, a length of one or two bytes, and the name.
        head = tree.read(entry.value_at, min(entry.value_size, 3 + longest))
        if head[:1] == b"\x0a" and head.startswith(wanted, 2 if head[1:2] < b"\x80" else 3):
            fields = _fields(tree.read(entry.value_at, entry.value_size))
            value = None if entry.key_size == _TOMBSTONE_KEY_SIZE else fields.get(5, b"")
            yield Write(int.from_bytes(tree.read(entry.key_at, 8), "big"), fields[1].decode(errors="replace"), value)


def last_values(writes: t.Iterable[Write]) -> tuple[int, dict[str, bytes | None]]:
    """The last revision among them, and the last value of each key."""
    revision, values = 0, {}
    for write in writes:
        revision, values[write.name] = write.revision, write.value
        if len(values) > _MOST_NAMES:
            raise damaged(f"it has over {_MOST_NAMES} keys like {write.name[:11]!a}")
    return revision, values


class _Tree:
    def __init__(self, file: t.BinaryIO) -> None:
        self._file = file
        self._size = file.seek(0, os.SEEK_END)
        metas = [meta for at in (0, *_PAGE_SIZES) if (meta := self._meta(at))]
        if not metas:
            raise damaged("neither of its two headers is intact")
        __, self._page_size, self._root, self._pages = max(metas)
        if self._pages * self._page_size > self._size:
            raise damaged("it is cut short")
        self._seen = bytearray(self._pages)

    def read(self, at: int, size: int) -> bytes:
        if size > _LARGEST_VALUE or at + size > self._size:
            raise damaged("an entry reaches past its end")
        self._file.seek(at)
        return self._file.read(size)

    def bucket(self, name: bytes) -> t.Iterator[Entry]:
        for entry in self._page(self._root, 0):
            if entry.key_size == len(name) and self.read(entry.key_at, entry.key_size) == name:
                root = int.from_bytes(self.read(entry.value_at, 8), "little")
                # A small bucket's page follows inline.
                return self._page(root, 0) if root else self._entries(entry.value_at + 16, entry.value_size - 16, 0)
        raise InputError("The file is a bbolt database, but not etcd's", "Give an etcd snapshot.")

    def _meta(self, at: int) -> tuple[int, int, int, int] | None:
        if at + _HEADER.size + _META.size > self._size:
            return None
        raw = self.read(at + _HEADER.size, _META.size)
        __, version, page_size, __, root, __, __, pages, transaction, checksum = _META.unpack(raw)
        digest = 0xCBF29CE484222325  # FNV-1a
        for byte in raw[:-8]:
            digest = (digest ^ byte) * 0x100000001B3 % 2**64
        fits = raw[:4] == MAGIC and version == 2 and page_size in _PAGE_SIZES and at in (0, page_size)
        return (transaction, page_size, root, pages) if fits and digest == checksum else None

    def _page(self, number: int, depth: int) -> t.Iterator[Entry]:
        if not 2 <= number < self._pages:
            raise damaged("it points to a page that it does not have")
        at = number * self._page_size
        stated, __, __, further = _HEADER.unpack(self.read(at, _HEADER.size))
        end = number + 1 + further
        if end > self._pages or stated != number:
            raise damaged("a page is not what its place says")
        if depth > _DEEPEST or self._seen.find(1, number, end) >= 0:
            raise damaged("its pages form a cycle")
        self._seen[number:end] = b"\1" * (end - number)
        return self._entries(at, (end - number) * self._page_size, depth)

    def _entries(self, at: int, size: int, depth: int) -> t.Iterator[Entry]:
        __, flags, count, __ = _HEADER.unpack(self.read(at, _HEADER.size))
        used = _HEADER.size + count * _LEAF_ELEMENT.size
        if flags not in (_BRANCH, _LEAF) or used > size:
            raise damaged("a page is of no known kind")
        table = self.read(at + _HEADER.size, used - _HEADER.size)
        if flags == _BRANCH:
            for __, __, child in _BRANCH_ELEMENT.iter_unpack(table):
                yield from self._page(child, depth + 1)
            return
        for index, (__, offset, key_size, value_size) in enumerate(_LEAF_ELEMENT.iter_unpack(table)):
            start = _HEADER.size + index * _LEAF_ELEMENT.size + offset
            if start < used or start + key_size + value_size > size:
                raise damaged("an entry overlaps another, or reaches past its page")
            used = start + key_size + value_size
            yield Entry(at + start, key_size, value_size)


def _fields(record: bytes) -> dict[int, bytes]:
    """The length-delimited fields of a protobuf message."""
    fields, at = {}, 0
    while at < len(record):
        tag, at = _varint(record, at)
        number, at = _varint(record, at)
        if tag & 7 == 2 and at + number <= len(record):
            fields[tag >> 3], at = record[at : at + number], at + number
        elif tag & 7:
            raise damaged("a record cannot be decoded")
    return fields


def _varint(data: bytes, at: int) -> tuple[int, int]:
    number = 0
    for place, byte in enumerate(data[at : at + 10]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return number, at + place + 1
    raise damaged("a record cannot be decoded")
