"""How a node that is joining reaches the API, and sees its own Node."""

from __future__ import annotations

import contextlib

from ..._clock import Clock
from ..._cluster.https_transport import Endpoint, cluster_context
from ..._cluster.kube.api import Api
from ..._cluster.nodes import Nodes
from ..._distribution import API_PORT, RKE2, Distribution
from ..._errors import ClusterError
from ..._facts.survey import NodeFacts
from ..._node.find_k3s_service import Node
from ..._node.node_identity import cluster_ca, kubelet_certificate, node_name
from ..._server.k3s_server import Server
from ..._tokens.certificates import is_certificate
from ..._urls import split_url, url_of


def api_url(join_url: str, distribution: Distribution) -> str:
    return url_of(str(split_url(join_url).hostname), API_PORT) if distribution == RKE2 else join_url


def certificate_in_the_way(node: Node, join_url: str, clock: Clock) -> str | None:
    """Its path, where the Node is gone. k3s's retry without it is broken, so a bootstrap token would never be tried."""
    has_both = node.role == "agent" and node.token and node.token.token.id and kubelet_certificate(node)
    return f"{node.data_dir}/agent/client-kubelet.crt" if has_both and not own_node(node, join_url, clock) else None


def own_node(node: Node, join_url: str, clock: Clock) -> NodeFacts | None:
    if node.role == "server" and (server := Server(node, clock)).runs_apiserver:
        return server.nodes.find(node_name(node))
    if not (is_certificate(cluster_ca(node)) and has_kubelet_credential(node)):
        return None
    return Nodes(kubelet_api(node, join_url, clock), node.distribution).find(node_name(node), 401, 403)


def kubelet_api(node: Node, join_url: str, clock: Clock) -> Api:
    """With the kubelet's own certificate."""
    context = cluster_context(cluster_ca(node) or b"", _kubelet_files(node))
    return Api(Endpoint(api_url(join_url, node.distribution), context), clock)


def has_kubelet_credential(node: Node) -> bool:
    """A certificate, and its key. While the keys are replaced, the two do not match."""
    with contextlib.suppress(ClusterError):
        return bool(cluster_context(None, _kubelet_files(node)))
    return False


def _kubelet_files(node: Node) -> tuple[str, str]:
    stem = f"{node.data_dir}/agent/client-kubelet"
    return node.machine.locate(f"{stem}.crt"), node.machine.locate(f"{stem}.key")
