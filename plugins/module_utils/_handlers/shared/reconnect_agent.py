"""Restart an agent onto a cluster that was restored or has other CAs. Its Node and its certificates may be gone."""

from __future__ import annotations

import contextlib

from ..._clock import Clock
from ..._cluster.supervisor_client import fetch_ca
from ..._errors import ClusterError
from ..._facts.join_facts import JOIN_TOKEN_PREFIX
from ..._facts.leakable_secrets import NODE_KEYS, NODE_PASSWORD, key_files_of
from ..._node.find_k3s_service import Node
from ..._node.join_settings import give_token, set_server
from ..._node.key_files import remove_key_files
from ..._node.node_identity import cluster_ca, cluster_ca_hash, node_name, pin_name
from ..._node.service_manager import manager_for
from ..._server.start_service import ServiceStart, awaiting_certificate
from ..._steps.shared_steps import ReconnectAgent, WaitForAgent
from ..._tokens.token_formats import Token
from ..join.find_own_node import certificate_in_the_way, has_kubelet_credential, own_node
from ..rotate.update_agent import learned_urls
from ..step_context import StepContext
from ..step_outcome import Outcome

_PROBE_TIMEOUT = 5.0


def reconnect_agent(context: StepContext, step: ReconnectAgent) -> Outcome:
    node, clock, timeouts = context.node, context.clock, context.timeouts
    done, is_fresh = pin_name(node), not cluster_ca(node)
    ca_hash = step.ca_hash
    if step.token:
        kind = "bootstrap" if step.token.startswith(JOIN_TOKEN_PREFIX) else "password"
        node = give_token(node, Token(kind, context.secrets[step.token], ca_hash), step.stale, joins=True)
    url = _answering(node, ca_hash)
    if url is None:
        url, node = step.api_url, set_server(node, step.api_url)
        done.append(f"now joins through {url}")
    url = url if _has_api(node, url, clock) else step.api_url
    knows_ca = cluster_ca_hash(node) == ca_hash  # If not, its certificate is invalid, and so blocks no token.
    if certificate := step.token and knows_ca and certificate_in_the_way(node, url, clock):
        node.machine.remove(certificate)
    if step.new_keys and step.token:  # Without a token, the agent needs its old key to ask for certificates.
        remove_key_files(node, key_files_of([NODE_KEYS], node.distribution.name))
    if step.new_node_password:
        remove_key_files(node, [NODE_PASSWORD])
    if is_fresh:
        manager_for(node).set_enabled(True)
    if not step.wait:
        manager_for(node).restart()
        return Outcome(True, "; ".join([*done, "restarting"]))
    uncertified = awaiting_certificate(node)

    def trouble() -> str | None:
        return uncertified() or (None if own_node(node, url, clock) else "its kubelet has registered no Node")

    ServiceStart(node, clock, secrets_of(node)).wait_until_steady(trouble, timeouts)
    if step.restore:
        node.machine.write(_marker(node), step.restore.encode())
    return Outcome(True, "; ".join([*done, f"{node_name(node)} is back"]))


def wait_for_agent(context: StepContext, step: WaitForAgent) -> Outcome:
    """Only a certificate of the new CA is shown the Node."""
    node, clock, timeouts = context.node, context.clock, context.timeouts

    def trouble() -> str | None:
        url = next((url for url in own_urls(node) if _has_api(node, url, clock)), step.api_url)
        return None if own_node(node, url, clock) else "it has no valid certificate, or no Node"

    ServiceStart(node, clock, secrets_of(node), under_way=True).wait_until_steady(trouble, timeouts)
    return Outcome(False, f"{node_name(node)} is back")


def secrets_of(node: Node) -> list[str]:
    return [node.token.token.secret] if node.token else []


def own_urls(node: Node) -> list[str]:
    return [node.server_url, *learned_urls(node)] if node.server_url else []


def reconnected_after(node: Node) -> str | None:
    """A restored Node looks Ready for a minute, whatever has become of its agent."""
    return (node.machine.read(_marker(node)) or b"").decode(errors="replace") or None


def _marker(node: Node) -> str:
    return f"{node.data_dir}/agent/k3stoken-restored"


def _has_api(node: Node, url: str, clock: Clock) -> bool:
    with contextlib.suppress(ClusterError):
        own_node(node, url, clock)
        return has_kubelet_credential(node)  # Without that, nothing was asked.
    return False


def _answering(node: Node, ca_hash: str) -> str | None:
    for url in own_urls(node):
        with contextlib.suppress(ClusterError):
            fetch_ca(url, ca_hash, _PROBE_TIMEOUT)
            return url
    return None
