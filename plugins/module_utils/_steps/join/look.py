"""A host that may or may not be a node yet."""

from __future__ import annotations

import base64
import hashlib
import hmac
import platform
import socket
import typing as t

from ..._distribution import DISTRIBUTIONS, Distribution
from ..._errors import NodeError, NotInstalledError
from ..._node.discovery import Node, discover
from ..._node.identity import cluster_ca_hash, node_name
from ..._node.machine import Machine
from ..._node.service import manager_for
from ..._plans.join.wishes import Config, check_node_name
from ..._tokens.ca import ca_hash

_BINARY_FOLDERS = ("/usr/local/bin", "/opt/bin", "/opt/rke2/bin", "/usr/bin")
_NODE_PASSWORD = "/etc/rancher/node/password"


class HostFacts(t.TypedDict):
    node_name: str
    role: str | None
    running: bool
    ca_hash: str | None
    has_node_password: bool
    binaries: dict[str, str]  # By distribution.
    architecture: str


def existing_node(machine: Machine, service: str | None) -> Node | None:
    try:
        return discover(machine, service)
    except NotInstalledError:
        return None


def find_binary(machine: Machine, distribution: Distribution, node: Node | None) -> str | None:
    named = [node.binary] if node and node.distribution == distribution else []
    return next(
        filter(machine.exists, [*named, *(f"{folder}/{distribution.name}" for folder in _BINARY_FOLDERS)]), None
    )


def look(machine: Machine, service: str | None, config: Config) -> HostFacts:
    node = existing_node(machine, service)
    joined = node is not None and machine.exists(f"{node.data_dir}/agent/client-kubelet.crt")
    present_name = node_name(node) if node else socket.gethostname()
    binaries = {name: find_binary(machine, each, node) for name, each in DISTRIBUTIONS.items()}
    return {
        # A node cannot be renamed: under another name it would join a second time.
        "node_name": present_name if joined else check_node_name(config.get("node-name", present_name)),
        "role": node.role if node else None,
        "running": node is not None and manager_for(node).state().state == "active",
        "ca_hash": cluster_ca_hash(node) if node else _leftover_ca_hash(machine),
        "has_node_password": machine.exists(_NODE_PASSWORD),
        "binaries": {name: path for name, path in binaries.items() if path},
        "architecture": platform.machine(),
    }


def _leftover_ca_hash(machine: Machine) -> str | None:
    paths = (
        f"{each.data_dir}/{name}/server-ca.crt" for each in DISTRIBUTIONS.values() for name in ("server/tls", "agent")
    )
    return next((ca_hash(pem) for pem in map(machine.read, paths) if pem), None)


def node_password_matches(machine: Machine, stored_hash: str) -> bool:
    password = (machine.read(_NODE_PASSWORD) or b"").strip()
    try:
        __, salt, cost, block_size, lanes, encoded = stored_hash.split(":")
        expected = base64.b64decode(encoded + "==")
        parameters = {"n": 2 ** int(cost), "r": int(block_size), "p": int(lanes), "dklen": len(expected)}
        return hmac.compare_digest(
            hashlib.scrypt(password, salt=bytes.fromhex(salt), maxmem=2**27, **parameters), expected
        )
    except ValueError:
        raise NodeError("The cluster's hash of this node's password has an unknown form", "Check its Secret.") from None


def sha256_of(machine: Machine, path: str) -> str:
    digest = hashlib.sha256()
    with open(machine.locate(path), "rb") as file:
        for block in iter(lambda: file.read(1 << 20), b""):
            digest.update(block)
    return digest.hexdigest()
