"""Everything that an audit can find."""

from __future__ import annotations

import typing as t

from .._advised_commands import SYNC, JobCommand, Wording
from .._facts.certificates import RENEW
from .._facts.token_backup import STORE_VARIABLES

SEVERITIES = ("low", "medium", "high", "critical")
_SYNC = f"Run: {SYNC}"
_RENEW = f"To renew the certificates, run: {RENEW}"
_API_FLAG = "Remove that kube-apiserver-arg unless you rely on it."

CATALOGUE = {
    "fails-at-restart": ("critical", f"Restart nothing. {_SYNC}"),
    "passwd-out-of-step": ("critical", f"Restart nothing. {_SYNC}"),
    "servers-disagree": ("critical", _SYNC),
    "revocation-half-done": ("critical", "Finish it, with any other options that it had:"),
    "revocation-undone": ("critical", "What was revoked works again. To revoke it anew, run:"),
    "certificate-expired": ("critical", _RENEW),
    "certificate-unreadable": ("high", _RENEW),
    "agent-cut-off": ("high", _SYNC),
    "host-put-out": ("high", "Take it out of the inventory. Only once it is reinstalled may it join again."),
    "worker-holds-server-token": (
        "high",
        f"Rotate the agent token, then the server token. Begin with: {JobCommand('rotate', {'rotate': 'agent'})}",
    ),
    "token-readable": ("high", "Make the file private with chmod 600, and rotate the token."),
    "token-in-annotation": (
        "high",
        "Upgrade k3s, or spell the setting `token` and not `t`. Restart the node, and rotate the token.",
    ),
    "token-weak": ("high", "Rotate to a generated token."),
    "static-credentials": ("high", _API_FLAG),
    "token-comes-back": ("high", f"Put the current token in that file before the node restarts. {_SYNC}"),
    "ca-hash-stale": ("high", f"For a bootstrap token, use `kubectl k3stoken node set-token`. Otherwise run: {SYNC}"),
    "certificate-expiring": ("medium", _RENEW),
    "clock-skew": (
        "medium",
        "Set that clock, and keep it set with NTP. Each node judges certificates by its own clock.",
    ),
    "token-copy-stale": ("medium", "Put the current token there, or delete it: no machine can join with this one."),
    "token-on-command-line": ("medium", "Move it to a private config file: `systemctl show` shows it to every user."),
    "token-without-ca-hash": (
        "medium",
        "Use the K10 form from the server's token file, so that the node checks its server.",
    ),
    "agent-token-stale": ("medium", f"It runs on its certificate, and could not join again. {_SYNC}"),
    "bootstrap-never-expires": ("medium", "Delete it, or give it a ttl with the k3s_token module."),
    "anonymous-auth": ("medium", _API_FLAG),
    "authenticating-proxy": ("medium", _API_FLAG),
    "snapshot-unopenable": ("medium", "Find the token of its time, or do not count on this snapshot."),
    "token-not-backed-up": (
        "medium",
        f"If you lose every server, no snapshot will open. Set {STORE_VARIABLES}. {_SYNC}",
    ),
    "not-audited": ("medium", "Fix that, and audit again."),
    "token-old": ("low", "Rotate it, and schedule rotation with k3stoken_max_age."),
    "token-copy": ("low", "Delete it if nothing needs it. Otherwise update it at each rotation."),
    "token-webhook": ("low", _API_FLAG),
    "bootstrap-invalid": ("low", "Run `kubectl k3stoken prune`."),
    "bootstrap-unusual-groups": ("low", "Check what RBAC grants to those groups."),
}


class Finding(t.TypedDict):
    id: str
    severity: str
    host: t.Optional[str]  # None for the cluster as a whole.
    evidence: str
    fix: str


class HostTokens(t.TypedDict):
    host: str
    role: str
    tokens: dict[str, str]  # How the host holds each, by fingerprint: used, accepted or shadowed.


class CaAge(t.TypedDict):
    name: str
    created: t.Optional[str]  # None for a CA that was not seen.
    age_seconds: t.Optional[int]


class Report(t.TypedDict):
    findings: list[Finding]
    hosts: list[HostTokens]
    tokens: dict[str, str]  # What each fingerprint is.
    authorities: list[CaAge]


def finding(
    name: str, host: str | None, evidence: str, command: JobCommand | None = None, *, fix: str | None = None
) -> Finding:
    """The command completes a fix that depends on the cluster's state."""
    severity, usual_fix = CATALOGUE[name]
    fix = fix or usual_fix
    return {
        "id": name,
        "severity": severity,
        "host": host,
        "evidence": evidence,
        "fix": f"{fix} {command}" if command else fix,
    }


def gravest_first(findings: t.Iterable[Finding]) -> list[Finding]:
    """The gravest first, and each once."""
    unique = {(-SEVERITIES.index(f["severity"]), f["id"], f["host"] or "", f["evidence"]): f for f in findings}
    return [unique[key] for key in sorted(unique)]


def reaches_severity(report: Report, severity: str | None) -> bool:
    return severity is not None and any(
        f["severity"] in SEVERITIES[SEVERITIES.index(severity) :] for f in report["findings"]
    )


def worded(findings: t.Iterable[Finding], wording: Wording) -> list[Finding]:
    return [{**each, "fix": wording.apply(each["fix"])} for each in findings]
