"""A node's certificates, as a survey reports them. Dates are judged by that node's own clock."""

from __future__ import annotations

import typing as t

from .._advised_commands import JobCommand
from .._tokens.timestamps import timestamp

RENEW = JobCommand("rotate", {"rotate": "certificates"})
REPLACE_CA = (
    "Renewing certificates does not renew a CA. Before that date, give the cluster cross-signed CAs with "
    f"`k3s certificate rotate-ca`, or new CAs with: {JobCommand('revoke', {'revoke': 'everything'})}"
)
REPLACE_EXPIRED_CA = (
    "Renewing certificates does not renew a CA, and replacing a CA needs a cluster that works. "
    "Set the nodes' clocks back to before that date and then replace the CAs, or build a new cluster."
)
# `etcd` and `serving` are the leaves of etcd and of the supervisor's port. A `user` leaf is not issued by k3s.
CertificateKind = t.Literal["leaf", "etcd", "serving", "ca", "user"]
KUBELET_CERTIFICATE = "agent/client-kubelet.crt"


class CertificateFacts(t.TypedDict):
    place: str  # A file's path, or a port.
    kind: CertificateKind
    id: t.Optional[str]  # A short digest.
    expires: t.Optional[float]
    problem: t.Optional[str]  # Why there is no date. It completes "The certificate PLACE ...".


class NodeCertificates(t.TypedDict):
    now: float  # By the node's clock, as the survey ended.
    found: list[CertificateFacts]  # Those with a problem come first, and then those that expire first.


def renewable(certificates: t.Iterable[CertificateFacts]) -> list[CertificateFacts]:
    return [each for each in certificates if each["kind"] not in ("ca", "user")]


def invalid(certificates: NodeCertificates, within: float = 0.0) -> list[CertificateFacts]:
    """The certificates that cannot be read, have expired, or will expire within so many seconds."""
    limit = certificates["now"] + within
    return [each for each in certificates["found"] if each["expires"] is None or each["expires"] <= limit]


def is_locked_out(certificates: NodeCertificates, within: float = 0.0) -> bool:
    """Whether an agent needs a valid token at its next start, since its certificate will not let it in."""
    return any(each["place"].endswith(KUBELET_CERTIFICATE) for each in invalid(certificates, within))


def describe_certificate(certificate: CertificateFacts, now: float) -> str:
    noun = {"ca": "the CA certificate", "user": "your own certificate"}.get(certificate["kind"], "the certificate")
    place, expires = certificate["place"], certificate["expires"]
    named = f"{noun} {place}" if place.startswith("/") else f"{noun} on {place}"
    if expires is None:
        return f"{named} {certificate['problem']}"
    return f"{named} {'expired' if expires <= now else 'expires'} on {timestamp(expires)}"
