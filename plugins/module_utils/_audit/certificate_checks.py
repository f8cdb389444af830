"""Certificates that end soon or cannot be used, and clocks that would misjudge them."""

from __future__ import annotations

import typing as t

from .._facts.certificates import (
    REPLACE_CA,
    REPLACE_EXPIRED_CA,
    CertificateFacts,
    NodeCertificates,
    describe_certificate,
    invalid,
)
from .._facts.fleet import Fleet, middle
from .._printable_text import listing
from .._tokens.timestamps import timestamp
from .ca_checks import span
from .findings import Finding, finding, gravest_first

WARNING_PERIOD = 120 * 86400.0  # From then on, k3s renews a server's own certificates at each start.
_FARTHEST_CLOCK = 300.0
_OWN_FIX = "k3stoken leaves your own certificates alone. Replace this certificate, and restart the service."
_DAMAGED_CA_FIX = "Copy that file from another node of the same role."


class HostExpiry(t.TypedDict):
    """The certificate that ends first on a host."""

    host: str
    place: str | None
    kind: str | None  # leaf, ca or user
    expires: str | None
    seconds_left: int | None
    clock_offset_seconds: int | None  # How far its clock is ahead of the servers' clocks.


def certificate_findings(by_host: t.Mapping[str, NodeCertificates]) -> t.Iterator[Finding]:
    """Certificates with the same trouble and the same fix share a finding. Each damaged file has its own."""
    for host, certificates in by_host.items():
        alike: dict[tuple[str, str | None, str | None], list[CertificateFacts]] = {}
        for each in invalid(certificates, WARNING_PERIOD):
            name = _finding_name(each, certificates["now"])
            alike.setdefault((name, _other_fix(each, name), each["problem"] and each["place"]), []).append(each)
        for (name, fix, __), (first, *others) in alike.items():
            more = f" (and {len(others)} more)" if others else ""
            yield finding(name, host, describe_certificate(first, certificates["now"]) + more, fix=fix)


def clock_findings(fleet: Fleet) -> t.Iterator[Finding]:
    for host, offset in clock_offsets(fleet).items():
        if abs(offset) > _FARTHEST_CLOCK:
            evidence = f"its clock is {span(abs(offset))} {'ahead of' if offset > 0 else 'behind'} the servers' clocks"
            yield finding("clock-skew", host, evidence)


def expiry_and_clock_findings(fleet: Fleet) -> list[Finding]:
    return [*certificate_findings(fleet.certificates), *clock_findings(fleet)]


def clock_offsets(fleet: Fleet) -> dict[str, int]:
    offsets = fleet.clock_offsets
    servers = middle([offsets[server.host] for server in fleet.servers if server.host in offsets])
    return {} if servers is None else {host: round(offsets[host] - servers) for host in fleet.nodes if host in offsets}


def warning_lines(findings: t.Iterable[Finding]) -> list[str]:
    """For a plan or a status. A line gives the first host's evidence, and names the hosts with the same trouble."""
    alike: dict[tuple[str, str], list[Finding]] = {}
    for each in gravest_first(findings):
        alike.setdefault((each["id"], each["fix"]), []).append(each)
    lines = []
    for first, *rest in alike.values():
        others = dict.fromkeys(str(each["host"]) for each in rest if each["host"] != first["host"])
        also = f" The same holds for {listing(others)}." if others else ""
        lines.append(f"WARNING: on {first['host']}, {first['evidence']}.{also} {first['fix']}")
    return lines


def first_expiries(fleet: Fleet) -> list[HostExpiry]:
    """The host whose certificate ends first comes first."""
    offsets, rows = clock_offsets(fleet), list[HostExpiry]()
    for host, certificates in fleet.certificates.items():
        row = HostExpiry(
            host=host, place=None, kind=None, expires=None, seconds_left=None, clock_offset_seconds=offsets.get(host)
        )
        for each in certificates["found"]:
            if each["expires"] is not None:
                row["place"], row["kind"] = each["place"], each["kind"] if each["kind"] in ("ca", "user") else "leaf"
                row["expires"], row["seconds_left"] = (
                    timestamp(each["expires"]),
                    int(each["expires"] - certificates["now"]),
                )
                break
        rows.append(row)
    return sorted(rows, key=lambda row: (row["expires"] or "never", row["host"]))


def _finding_name(certificate: CertificateFacts, now: float) -> str:
    if certificate["expires"] is None:
        return "certificate-unreadable"
    return "certificate-expired" if certificate["expires"] <= now else "certificate-expiring"


def _other_fix(certificate: CertificateFacts, name: str) -> str | None:
    """Where a renewal would not help."""
    if certificate["kind"] == "ca":
        return {"certificate-expiring": REPLACE_CA, "certificate-expired": REPLACE_EXPIRED_CA}.get(
            name, _DAMAGED_CA_FIX
        )
    return _OWN_FIX if certificate["kind"] == "user" else None
