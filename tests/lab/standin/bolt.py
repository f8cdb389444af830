"""Read a stopped etcd member's own file, as k3s does before it starts one."""

import struct


def live_values(path, prefix):
    data = path.read_bytes()
    size = struct.unpack_from("<I", data, 24)[0]
    root = max((struct.unpack_from("<Q", data, at + 64), struct.unpack_from("<Q", data, at + 32)) for at in (0, size))[
        1
    ][0]

    def leaves(page, at):
        _, flags, count = struct.unpack_from("<QHH", page, at)
        for element in range(at + 16, at + 16 + 16 * count, 16):
            if flags == 1:
                yield from leaves(data, size * struct.unpack_from("<Q", page, element + 8)[0])
            else:
                _, offset, key_size, value_size = struct.unpack_from("<4I", page, element)
                key = element + offset
                yield page[key : key + key_size], page[key + key_size : key + key_size + value_size]

    bucket = dict(leaves(data, root * size))[b"key"]
    first = struct.unpack_from("<Q", bucket)[0]
    values = {}
    for revision, record in leaves(data, first * size) if first else leaves(bucket, 16):
        fields = dict(protobuf(record))
        if fields[1].startswith(prefix.encode()):
            values[fields[1].decode()] = None if len(revision) == 18 else fields.get(5, b"")
    return {key: value for key, value in values.items() if value is not None}


def protobuf(record):
    at = 0
    while at < len(record):
        tag, number, shift = record[at], 0, 0
        while True:
            at += 1
            number |= (record[at] & 127) << shift
            shift += 7
            if record[at] < 128:
                break
        at += 1
        if tag & 7 == 2:
            yield tag >> 3, record[at : at + number]
            at += number
