"""Read what the audit needs from the Kubernetes API."""

from __future__ import annotations

from .._audit.api_checks import annotation_findings, token_findings
from .._audit.findings import Finding
from .._cluster.bootstrap_tokens import BootstrapTokens
from .._cluster.identity import Identity
from .._cluster.kube.api import Api


def api_findings(api: Api) -> list[Finding]:
    tokens = BootstrapTokens(api, Identity(api, None)).all()
    found = [each for token in tokens for each in token_findings(token, api.clock.now())]
    return found + [each for of_node in api.list("/api/v1/nodes", annotation_findings) for each in of_node]
