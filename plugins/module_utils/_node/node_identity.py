"""Who a node is: its name, and the CA of its cluster."""

from __future__ import annotations

import contextlib
import json
import socket

from .._errors import InputError
from .._tokens.ca_file_names import CLIENT_CA
from .._tokens.ca_hash import ca_hash
from .._tokens.certificates import id_of, id_of_issuer, parse_certificates, subject_names
from .find_k3s_service import Node

_KUBELET_USER = "system:node:"


def node_name(node: Node) -> str:
    """The name of its Node. The host name is only a guess at that, for a host that has never joined."""
    with contextlib.suppress(InputError):
        user = subject_names(parse_certificates(kubelet_certificate(node) or b"")[0])[0]
        if user.startswith(_KUBELET_USER):
            return user.removeprefix(_KUBELET_USER)
    return (node.setting("node-name") or socket.gethostname()).lower() + _id_suffix(node)


def kubelet_certificate(node: Node) -> bytes | None:
    return node.machine.read(f"{node.data_dir}/agent/client-kubelet.crt")


def name_to_pin(node: Node) -> str | None:
    """The node-name that would keep it the same Node, if its host name has changed since its last start."""
    from_cloud = node.setting("cloud-provider-name") == "aws" or node.enabled("node-name-from-cloud-provider-metadata")
    name = node_name(node).removesuffix(_id_suffix(node))
    return None if from_cloud or node.setting("node-name") or name == socket.gethostname().lower() else name


def pin_name(node: Node) -> list[str]:
    """Before a restart, which would otherwise leave a second Node that shares the first one's etcd member."""
    name, path = name_to_pin(node), f"{node.configuration.config_file}.d/50-k3stoken-node-name.yaml"
    if name:
        node.machine.write(path, f"node-name: {json.dumps(name)}\n".encode(), mode=0o644)
    return [f"kept its Node's name in {path}"] if name else []


def _id_suffix(node: Node) -> str:
    suffix = node.machine.read("/etc/rancher/node/id") if node.enabled("with-node-id") else None
    return f"-{suffix.decode(errors='replace').strip()}" if suffix else ""


def cluster_ca(node: Node) -> bytes | None:
    folder = f"{node.server_dir}/tls" if node.role == "server" else f"{node.data_dir}/agent"
    return node.machine.read(f"{folder}/server-ca.crt")


def client_ca_id(node: Node) -> str | None:
    with contextlib.suppress(InputError):
        if node.role == "server":
            return id_of(parse_certificates(node.machine.read(f"{node.server_dir}/{CLIENT_CA}.crt") or b"")[0])
        return id_of_issuer(parse_certificates(kubelet_certificate(node) or b"")[0])
    return None


def has_stale_ca_hash(node: Node) -> bool:
    """After a CA rotation, k3s refuses to join with the hash of the earlier CA."""
    return bool(node.token and node.token.token.ca_hash and node.token.token.ca_hash != cluster_ca_hash(node))


def cluster_ca_hash(node: Node) -> str | None:
    ca = cluster_ca(node)
    if ca:
        with contextlib.suppress(InputError):
            return ca_hash(ca)
    return node.token.token.ca_hash or None if node.token else None
