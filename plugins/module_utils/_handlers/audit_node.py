"""What can be found on one node. It takes the passwords themselves, so it runs there."""

from __future__ import annotations

import typing as t

from .._audit.api_checks import flag_findings
from .._audit.findings import Finding, finding
from .._clock import Clock
from .._errors import ClusterError
from .._facts.survey import Facts
from .._node.find_k3s_service import Credential, Node
from .._server.k3s_server import Server
from .._server.local_snapshots import snapshots_on_disk
from .audit_api import api_findings

_SHORTEST, _FEWEST_CHARACTERS = 16, 8
_PUBLISHED_DEFAULTS = ("defaultSecret12345", "some-SUPER-DEDEUPER-secret-password")  # In two installers' examples.


def node_findings(node: Node, facts: Facts, clock: Clock) -> list[Finding]:
    host = facts["node_name"]
    used = [credential for credential in (node.token, node.agent_token) if credential]
    found = [each for credential in used + node.shadowed for each in _exposures(node, host, credential)]
    if node.token and node.server_url and not node.token.token.ca_hash:
        found.append(finding("token-without-ca-hash", host, f"the token in {node.token.path} is bare"))
    if node.token and facts["stale_ca_hash"]:
        evidence = f"the token in {node.token.path} names another CA than this node's, {facts['ca_hash']}"
        found.append(finding("ca-hash-stale", host, evidence))
    if facts["control"]:
        server = Server(node, clock)
        found += _server_findings(server, host, used)
        if server.runs_apiserver and not facts["control"]["unhealthy"]:
            try:
                found += api_findings(server.api)
            except ClusterError as error:
                found.append(finding("not-audited", host, f"its API: {error.cause}"))
    return found


def _exposures(node: Node, host: str, credential: Credential) -> t.Iterator[Finding]:
    named = f"token {credential.token.fingerprint}"
    if node.machine.others_can_read(credential.path):
        yield finding("token-readable", host, f"{named} is in {credential.path}, which others can read")
    if credential.origin == "flag" or credential.path.endswith((".service", ".conf")):
        yield finding(
            "token-on-command-line", host, f"{named} is on the command line or in Environment=, from {credential.path}"
        )


def _server_findings(server: Server, host: str, used: list[Credential]) -> t.Iterator[Finding]:
    node = server.node
    for credential in used:
        secret = credential.token.secret
        if len(secret) < _SHORTEST or len(set(secret)) < _FEWEST_CHARACTERS or secret in _PUBLISHED_DEFAULTS:
            yield finding("token-weak", None, f"the {credential.key} is short, monotonous, or an installer's default")
    for path in {server.path("token"), server.path("cred/passwd"), server.keyring.path} - {each.path for each in used}:
        if node.machine.others_can_read(path):
            yield finding("token-readable", host, f"others can read {path}")
    yield from flag_findings(host, node.settings("kube-apiserver-arg"))
    for path, fingerprints, problem in snapshots_on_disk(server):
        # Which tokens are known is for the whole fleet to say.
        evidence = f"{path}: {problem}" if problem else f"{path} needs {fingerprints[0]}"
        if problem or not set(fingerprints) & server.passwords().keys():
            yield finding("snapshot-unopenable", host, evidence)
