"""The CA hash in a K10 token, and what may be trusted once it matches."""

from __future__ import annotations

import base64
import hashlib
import time

from .certificates import Certificate, parse_certificates


def ca_hash(pem: bytes) -> str:
    """As k3s: of the file's own bytes, unless it is a bundle whose first certificate leads to a root in it."""
    chain = _chain(parse_certificates(pem))
    return hashlib.sha256(chain[-1].der if chain else pem).hexdigest()


def as_k3s_writes(pem: bytes) -> bytes:
    """The same certificates, without what pasting or an editor does to the text around them."""
    lines = []
    for certificate in parse_certificates(pem):
        body = base64.b64encode(certificate.der)
        rows = (body[at : at + 64] for at in range(0, len(body), 64))
        lines += [b"-----BEGIN CERTIFICATE-----", *rows, b"-----END CERTIFICATE-----"]
    return b"\n".join(lines) + b"\n"


def trusted_certificates(pem: bytes) -> bytes:
    """The DER of the certificates that a matching hash vouches for.

    A bundle's hash covers only its root, and anyone can add to the rest. So only the chain is kept: TLS then checks
    every signature in it, on its way to that root.
    """
    certificates = parse_certificates(pem)
    return b"".join(certificate.der for certificate in _chain(certificates) or certificates)


def _chain(certificates: list[Certificate]) -> list[Certificate] | None:
    now = time.time()
    first, *others = certificates
    if not first.not_before <= now <= first.not_after:
        return None
    usable = [other for other in others if other.is_ca and other.not_before <= now <= other.not_after]
    roots = [other for other in usable if other.authority_key_id in (b"", other.key_id)]
    if first in roots:
        return [first]
    chains, seen = [[first]], {first}
    while chains:
        chain = chains.pop(0)
        child = chain[-1]
        for parent in roots + usable:
            if parent not in seen and _issued(parent, child):
                if parent in roots:
                    return [*chain, parent]
                seen.add(parent)
                chains.append([*chain, parent])
    return None


def _issued(parent: Certificate, child: Certificate) -> bool:
    # TLS would stop at a self-issued certificate and trust it, so one may stand only at the end.
    if child.issuer != parent.subject or child.issuer == child.subject:
        return False
    try:
        from cryptography import exceptions, x509
    except ImportError:
        return not (child.authority_key_id and parent.key_id) or child.authority_key_id == parent.key_id
    try:
        x509.load_der_x509_certificate(child.der).verify_directly_issued_by(x509.load_der_x509_certificate(parent.der))
    except AttributeError:  # A node's own copy of the package, from before version 40.
        return True
    except (ValueError, TypeError, exceptions.InvalidSignature, exceptions.UnsupportedAlgorithm):
        return False
    return True
