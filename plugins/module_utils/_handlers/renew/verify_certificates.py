"""Whether a node has new certificates everywhere, and whether the cluster accepts them."""

from __future__ import annotations

import typing as t

from ..._clock import Clock
from ..._cluster.nodes import Nodes
from ..._errors import ClusterError, NodeError
from ..._facts.certificates import (
    KUBELET_CERTIFICATE,
    CertificateFacts,
    NodeCertificates,
    describe_certificate,
    invalid,
    renewable,
)
from ..._facts.renewal_state import RENEW_FORMAT
from ..._node.find_k3s_service import Node
from ..._node.node_identity import node_name
from ..._server.checkpoint_files import checkpoint_file
from ..._server.k3s_server import Server
from ..._server.node_certificates import survey_certificates
from ..._steps.renew_steps import VerifyCertificates
from ..._tokens.timestamps import timestamp
from ..join.find_own_node import kubelet_api
from ..shared.reconnect_agent import own_urls
from ..step_context import StepContext
from ..step_outcome import Outcome


def verify_certificates(context: StepContext, step: VerifyCertificates) -> Outcome:
    """The plan has seen to an agent's old certificates, and a server has its own in its checkpoint."""
    node, clock, problem = context.node, context.clock, None
    old = old_ids(context.server) if node.role == "server" else ()
    for __ in clock.poll(context.timeouts.timeout, interval=0.5):
        certificates = survey_certificates(node, clock)
        problem = not_renewed(certificates, old) or lease_problem(node, clock, step.api_url)
        if node.role == "server":
            problem = problem or health_problem(context.server)
        if problem is None:
            return Outcome(False, first_expiry(certificates))
    raise NodeError(f"This node did not pass its last check: {problem}", "Read its service's log, then run again.")


def old_ids(server: Server) -> list[str]:
    renewal = checkpoint_file(server, RENEW_FORMAT).read_existing()
    return [*renewal["old"].get(node_name(server.node), []), *renewal["old_serving"]]


def still_old(certificates: NodeCertificates, old: t.Collection[str | None]) -> list[CertificateFacts]:
    unusable = invalid(certificates)
    return [each for each in renewable(certificates["found"]) if each["id"] in old or each in unusable]


def not_renewed(certificates: NodeCertificates, old: t.Collection[str | None]) -> str | None:
    left = still_old(certificates, old)
    return f"{describe_certificate(left[0], certificates['now'])}, and was not replaced" if left else None


def first_expiry(certificates: NodeCertificates) -> str:
    ends = [each["expires"] for each in renewable(certificates["found"]) if each["expires"]]
    return f"its certificates last until {timestamp(min(ends))}" if ends else "it has no certificate to renew"


def health_problem(server: Server, *, ask_supervisor: bool = True) -> str | None:
    server = Server(server.node, server.clock)  # A start replaces the files by which we reach it.
    return server.unhealthy(server.passwd().get("node") if ask_supervisor else None)


def lease_problem(node: Node, clock: Clock, api_url: str) -> str | None:
    """A Node stays Ready for a minute after its kubelet is gone. Both dates here are by the node's own clock."""
    if node.enabled("disable-agent") or "register-node=false" in node.settings("kubelet-arg"):
        return None
    issued = node.machine.stat(f"{node.data_dir}/{KUBELET_CERTIFICATE}")
    problem = "its kubelet has no certificate"
    for url in dict.fromkeys([*_near_urls(node, clock), api_url]) if issued else ():
        try:
            renewed = Nodes(kubelet_api(node, url, clock), node.distribution).lease_renewed(node_name(node))
        except ClusterError as error:
            problem = error.cause
        else:
            is_new = issued and renewed and renewed > issued.st_mtime
            return None if is_new else "its kubelet has not renewed its Lease with the new certificate"
    return problem


def _near_urls(node: Node, clock: Clock) -> list[str]:
    if node.role == "server" and (server := Server(node, clock)).runs_apiserver:
        return [server.url_at(server.api_port)]
    return own_urls(node)
