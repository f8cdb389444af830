"""Who a node is: its name, and the CA of its cluster."""

from __future__ import annotations

import contextlib
import socket

from .._errors import InputError
from .._tokens.ca import ca_hash
from .discovery import Node


def node_name(node: Node) -> str:
    name = (node.setting("node-name") or socket.gethostname()).lower()
    suffix = node.machine.read("/etc/rancher/node/id") if node.enabled("with-node-id") else None
    return f"{name}-{suffix.decode(errors='replace').strip()}" if suffix else name


def cluster_ca(node: Node) -> bytes | None:
    folder = f"{node.server_dir}/tls" if node.role == "server" else f"{node.data_dir}/agent"
    return node.machine.read(f"{folder}/server-ca.crt")


def cluster_ca_hash(node: Node) -> str | None:
    ca = cluster_ca(node)
    if ca:
        with contextlib.suppress(InputError):
            return ca_hash(ca)
    return node.token.token.ca_hash or None if node.token else None
