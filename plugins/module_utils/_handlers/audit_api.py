"""Read what the audit needs from the Kubernetes API."""

from __future__ import annotations

from .._audit.api_checks import annotation_findings, token_findings
from .._audit.findings import Finding
from .._cluster.bootstrap_tokens import BootstrapTokens
from .._cluster.cluster_identity import Identity
from .._cluster.kube.api import Api
from .._tokens.ca_file_names import CA_NAMES, SERVER_CA
from .._tokens.certificates import parse_certificates


def published_cas(identity: Identity) -> dict[str, float | None]:
    """When each CA was made, which the API shows only of the server CA."""
    born = parse_certificates(identity.ca)[0].not_before if identity.ca else None
    return {**dict.fromkeys(CA_NAMES), SERVER_CA: born}


def api_findings(api: Api) -> list[Finding]:
    tokens = BootstrapTokens(api, Identity(api, None)).all()
    found = [each for token in tokens for each in token_findings(token, api.cluster_time())]
    return found + [each for of_node in api.list("/api/v1/nodes", annotation_findings) for each in of_node]
