"""AES-256-GCM decryption (FIPS 197, SP 800-38D), since nodes have no cryptography package.

It opens k3s's bootstrap data for a caller who already holds the key. It is not constant-time, and it never encrypts.
"""

from __future__ import annotations

import functools
import hmac
import struct

_ROUNDS = 14
_WORD = 0xFFFFFFFF


def decrypt(key: bytes, nonce: bytes, sealed: bytes) -> bytes | None:
    """The plaintext of ciphertext plus tag, or None if the key is wrong or the data is damaged."""
    ciphertext, tag = sealed[:-16], sealed[-16:]
    schedule = _expand_key(key)
    stream = b"".join(
        _encrypt_block(schedule, nonce + counter.to_bytes(4, "big"))
        for counter in range(1, (len(ciphertext) + 15) // 16 + 2)
    )
    digest = _ghash(_encrypt_block(schedule, bytes(16)), ciphertext)
    if not hmac.compare_digest(_xor(digest, stream), tag):
        return None
    return _xor(ciphertext, stream[16:])


def _xor(data: bytes, stream: bytes) -> bytes:
    return (int.from_bytes(data, "big") ^ int.from_bytes(stream[: len(data)], "big")).to_bytes(len(data), "big")


def _double(byte: int) -> int:
    return (byte << 1) ^ (0x11B if byte & 0x80 else 0)


@functools.cache
def _tables() -> tuple[list[int], list[list[int]]]:
    """The S-box, and the S-box merged with MixColumns for each row."""
    powers = [1]
    while len(powers) < 255:
        powers.append(powers[-1] ^ _double(powers[-1]))
    box = [0x63] * 256
    for exponent, value in enumerate(powers):
        inverse = powers[-exponent]
        spread = inverse ^ inverse << 1 ^ inverse << 2 ^ inverse << 3 ^ inverse << 4
        box[value] ^= (spread ^ spread >> 8) & 0xFF
    column = [_double(byte) << 24 | byte << 16 | byte << 8 | _double(byte) ^ byte for byte in box]
    return box, [[(word >> shift | word << 32 - shift) & _WORD for word in column] for shift in (0, 8, 16, 24)]


def _expand_key(key: bytes) -> list[int]:
    box = _tables()[0]
    words = list(struct.unpack(">8I", key))
    for index in range(8, 4 * (_ROUNDS + 1)):
        word = words[-1]
        if index % 4 == 0:
            word = int.from_bytes(bytes(box[byte] for byte in word.to_bytes(4, "big")), "big")
        if index % 8 == 0:
            word = (word << 8 & _WORD | word >> 24) ^ 1 << 23 + index // 8
        words.append(words[index - 8] ^ word)
    return words


def _encrypt_block(schedule: list[int], block: bytes) -> bytes:
    box, (row0, row1, row2, row3) = _tables()
    a, b, c, d = (word ^ key for word, key in zip(struct.unpack(">4I", block), schedule))
    for at in range(4, 4 * _ROUNDS, 4):
        a, b, c, d = (
            row0[a >> 24] ^ row1[b >> 16 & 255] ^ row2[c >> 8 & 255] ^ row3[d & 255] ^ schedule[at],
            row0[b >> 24] ^ row1[c >> 16 & 255] ^ row2[d >> 8 & 255] ^ row3[a & 255] ^ schedule[at + 1],
            row0[c >> 24] ^ row1[d >> 16 & 255] ^ row2[a >> 8 & 255] ^ row3[b & 255] ^ schedule[at + 2],
            row0[d >> 24] ^ row1[a >> 16 & 255] ^ row2[b >> 8 & 255] ^ row3[c & 255] ^ schedule[at + 3],
        )
    state = struct.pack(">4I", a, b, c, d)
    shifted = bytes(box[state[position * 5 % 16]] for position in range(16))
    return _xor(shifted, struct.pack(">4I", *schedule[-4:]))


def _ghash(subkey: bytes, ciphertext: bytes) -> bytes:
    multiples = [int.from_bytes(subkey, "big")]
    while len(multiples) < 128:
        multiples.append(multiples[-1] >> 1 ^ (0xE1 << 120 if multiples[-1] & 1 else 0))
    padded = ciphertext + bytes(-len(ciphertext) % 16) + (8 * len(ciphertext)).to_bytes(16, "big")
    digest = 0
    for start in range(0, len(padded), 16):
        bits = format(digest ^ int.from_bytes(padded[start : start + 16], "big"), "0128b")
        digest = 0
        for bit, multiple in zip(bits, multiples):
            if bit == "1":
                digest ^= multiple
    return digest.to_bytes(16, "big")
