"""The few fields of an X.509 certificate that chain building needs. Nodes have no cryptography package."""

from __future__ import annotations

import base64
import calendar
import contextlib
import hashlib
import re
import typing as t

from .._errors import InputError

_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----[ \t]*\r?\n([A-Za-z0-9+/=\s]*)-----END CERTIFICATE-----")
_SUBJECT_KEY_ID, _BASIC_CONSTRAINTS, _AUTHORITY_KEY_ID = b"\x55\x1d\x0e", b"\x55\x1d\x13", b"\x55\x1d\x23"
_COMMON_NAME, _ORGANIZATION = b"\x55\x04\x03", b"\x55\x04\x0a"
_EXPLICIT_VERSION, _EXTENSIONS, _KEY_IDENTIFIER, _BOOLEAN, _UTC_TIME = 0xA0, 0xA3, 0x80, 0x01, 0x17


class Certificate(t.NamedTuple):
    der: bytes
    issuer: bytes
    subject: bytes
    not_before: float
    not_after: float
    key_id: bytes
    authority_key_id: bytes
    is_ca: bool


def parse_certificates(pem: bytes) -> list[Certificate]:
    try:
        certificates = [_certificate(base64.b64decode(body)) for body in _PEM.findall(pem)]
    except (ValueError, IndexError):
        raise InputError("A certificate in the CA bundle is damaged", "Copy the file again, whole.") from None
    if not certificates:
        raise InputError("There is no PEM certificate in the CA bundle", "Give the server's tls/server-ca.crt.")
    return certificates


def is_certificate(pem: bytes | None) -> bool:
    with contextlib.suppress(InputError):
        return bool(parse_certificates(pem or b""))
    return False


def parse_certificate(der: bytes) -> Certificate:
    try:
        return _certificate(der)
    except (ValueError, IndexError):
        raise InputError("A certificate is damaged", "Check where it comes from.") from None


def chain_expiry(bundle: list[Certificate]) -> float:
    """When the bundle's first certificate stops being valid: with itself, or with its last issuer in the bundle."""
    first, *others = bundle
    issuers = [] if first.issuer == first.subject else [each for each in others if each.subject == first.issuer]
    ends = (chain_expiry([issuer, *(each for each in others if each.subject != issuer.subject)]) for issuer in issuers)
    return min(first.not_after, max(ends, default=first.not_after))


def subject_names(certificate: Certificate) -> tuple[str, list[str]]:
    """The common name and the organizations, which Kubernetes takes for user and groups."""
    pairs = [_elements(pair) for __, group in _elements(certificate.subject) for __, pair in _elements(group)]
    names, groups = (
        [value[1].decode(errors="replace") for key, value in pairs if key[1] == oid]
        for oid in (_COMMON_NAME, _ORGANIZATION)
    )
    return "".join(names[-1:]), groups


def id_of(authority: Certificate) -> str:
    """What distinguishes one CA from another, also in the certificates that it has signed."""
    return _id(authority.subject, authority.key_id)


def id_of_issuer(leaf: Certificate) -> str:
    return _id(leaf.issuer, leaf.authority_key_id)


def _id(name: bytes, key_id: bytes) -> str:
    return hashlib.sha256(name + key_id).hexdigest()[:16]


def _elements(data: bytes) -> list[tuple[int, bytes]]:
    """The tags and contents of a run of DER elements."""
    elements, at = [], 0
    while at < len(data):
        tag, size = data[at], data[at + 1]
        at += 2
        if size & 0x80:
            width = size & 0x7F
            size, at = int.from_bytes(data[at : at + width], "big"), at + width
        if at + size > len(data):
            raise ValueError
        elements.append((tag, data[at : at + size]))
        at += size
    return elements


def _inside(data: bytes) -> list[tuple[int, bytes]]:
    return _elements(_elements(data)[0][1]) if data else []


def _certificate(der: bytes) -> Certificate:
    fields = [field for field in _elements(_inside(der)[0][1]) if field[0] != _EXPLICIT_VERSION]
    not_before, not_after = (_time(*element) for element in _elements(fields[3][1]))
    listed = (_elements(content) for __, content in _inside(dict(fields[6:]).get(_EXTENSIONS, b"")))
    extensions = {parts[0][1]: parts[-1][1] for parts in listed}
    return Certificate(
        der=der,
        issuer=fields[2][1],
        subject=fields[4][1],
        not_before=not_before,
        not_after=not_after,
        key_id=b"".join(content for __, content in _elements(extensions.get(_SUBJECT_KEY_ID, b""))),
        authority_key_id=dict(_inside(extensions.get(_AUTHORITY_KEY_ID, b""))).get(_KEY_IDENTIFIER, b""),
        is_ca=dict(_inside(extensions.get(_BASIC_CONSTRAINTS, b""))).get(_BOOLEAN, b"\0") != b"\0",
    )


def _time(tag: int, content: bytes) -> float:
    digits = content.decode()
    if tag == _UTC_TIME:
        digits = ("20" if digits < "50" else "19") + digits
    year, month, day, hour, minute, second = int(digits[:4]), *(int(digits[at : at + 2]) for at in range(4, 14, 2))
    return calendar.timegm((year, month, day, hour, minute, second))
