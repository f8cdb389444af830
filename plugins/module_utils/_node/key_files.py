"""The files on a node that hold the keys in the table of leakable secrets."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import typing as t

from .._errors import NodeError
from .._facts.leakable_secrets import LEAKABLE_SECRETS, NODE_PASSWORD, key_files_of
from .find_k3s_service import Node


def key_id(content: bytes) -> str:
    return hashlib.sha256(content.strip()).hexdigest()[:12]


def read_key_ids(node: Node) -> dict[str, str]:
    found = {}
    for name in key_files_of(LEAKABLE_SECRETS, node.distribution.name):
        with contextlib.suppress(NodeError):  # What k3s cannot read either is not in use.
            content = node.machine.read(_path(node, name)) if _is_of_role(node, name) else None
            if content and (name != NODE_PASSWORD or _is_generated(node, content)):
                found[name] = key_id(content)
    return found


def remove_key_files(node: Node, names: t.Iterable[str]) -> None:
    """k3s makes each key anew at its next start. The kubelet's certificate stays, since it tells the Node's name."""
    for name in filter(lambda name: _is_of_role(node, name), names):
        node.machine.remove(_path(node, name))
        if name.startswith("server/"):
            node.machine.remove(certificate_of(node, name))


def certificate_of(node: Node, name: str) -> str:
    return f"{os.path.splitext(_path(node, name))[0]}.crt"


def _path(node: Node, name: str) -> str:
    return os.path.join(node.data_dir, name)


def _is_of_role(node: Node, name: str) -> bool:
    return node.role == "server" or not name.startswith("server/")


def _is_generated(node: Node, password: bytes) -> bool:
    """A node password that the user provides would come back, and the cluster would then refuse the node."""
    node.machine.check_writable(NODE_PASSWORD)
    return bool(re.fullmatch(rb"[0-9a-f]{32}\n", password)) and not node.machine.is_link(NODE_PASSWORD)
