"""Where the API keeps an object, and in what form. Nodes are protobuf, since they are read from snapshots."""

import json

from .bolt import protobuf

MAGIC = b"k8s\0"
WHOLE = 15  # No field of a Node. It holds the object as JSON, which is all that the stand-in reads back.


def prefix(folder):
    return f"/registry/{'minions' if folder == 'nodes' else folder}/"


def dump(item):
    whole = json.dumps(item).encode()
    if item["kind"] != "Node":
        return whole
    metadata, status = item["metadata"], item.get("status", {})
    meta = field(1, metadata["name"]) + field(5, metadata["uid"])
    for number, name in ((11, "labels"), (12, "annotations")):
        meta += b"".join(field(number, pair(*entry)) for entry in sorted(metadata.get(name, {}).items()))
    state = b"".join(field(5, pair(each["type"], each["address"])) for each in status.get("addresses", ()))
    state += field(7, field(7, status.get("nodeInfo", {}).get("kubeletVersion", "")))
    node = field(1, meta) + field(2, b"") + field(3, state) + field(WHOLE, whole)
    return MAGIC + field(1, pair("v1", "Node")) + field(2, node) + field(3, b"") + field(4, b"")


def load(value):
    if value[:4] == MAGIC:
        value = dict(protobuf(dict(protobuf(value[4:]))[2]))[WHOLE]
    return json.loads(value)


def pair(first, second):
    return field(1, first) + field(2, second)


def field(number, content):
    content = content.encode() if isinstance(content, str) else content
    head, size = [number << 3 | 2], len(content)
    while size > 127:
        head.append(size & 127 | 128)
        size >>= 7
    return bytes([*head, size]) + content
