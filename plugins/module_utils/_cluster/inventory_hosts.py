"""The cluster's Nodes as the hosts of an inventory."""

from __future__ import annotations

import re
import typing as t

from .._errors import ClusterError, InputError
from .._printable_text import listing, printable
from .kube.api import Object

if t.TYPE_CHECKING:
    from .kube.connect import Connection

ADDRESS_TYPES = ("InternalIP", "ExternalIP", "InternalDNS", "ExternalDNS", "Hostname")
GROUPS = ("server", "agent")
CA_HASH_VARIABLE = "__k3stoken_ca_hash"  # Of the cluster that named the host.

_ROLE_LABEL = "node-role.kubernetes.io/"
_SERVER_ROLES = {"control-plane", "etcd", "master"}
_NODE_NAME = re.compile(r"[a-z0-9][a-z0-9.-]{0,252}")
# A kubelet reports any text as its address, and ssh takes some text for an option or a user.
_ADDRESS = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,252}|[0-9A-Fa-f]{0,4}:[0-9A-Fa-f]{0,4}:[0-9A-Fa-f:.]{0,40}")
# Ansible takes these for a group, or for the controller.
_RESERVED = {*GROUPS, "all", "ungrouped", "localhost", "127.0.0.1"}
# A node's command line and environment, in which not every secret is masked.
_SETTINGS = re.compile(r"(k3s|rke2)\.io/node-(args|env)")
_UNCHECKED = "The cluster's CA cannot be read, so it is not checked that each address leads to one of its machines."


class NodeHost(t.NamedTuple):
    name: str
    group: str
    variables: dict[str, t.Any]


class NodeHosts(t.NamedTuple):
    hosts: t.Sequence[NodeHost]
    warnings: list[str]


def node_hosts(connection: Connection, address_types: t.Sequence[str]) -> NodeHosts:
    """Each host is reached at its Node's first address of the first of these types that it has."""
    if not address_types or not set(address_types) <= set(ADDRESS_TYPES):
        raise InputError("The address types are not valid", f"Choose among {', '.join(ADDRESS_TYPES)}.")
    api = connection.api
    nodes = api.list("/api/v1/nodes", _brief)
    if not nodes:
        raise ClusterError(f"{api.url} has no Nodes", "Check the kubeconfig's context.")
    ca_hash = connection.identity.ca_hash
    hosts, unaddressed = [], []
    for node in nodes:
        name = node["name"]
        if not _NODE_NAME.fullmatch(name):
            raise ClusterError(
                f"{api.url} lists a Node under a name that Kubernetes does not allow: {printable(name[:80])}",
                "Check the server URL.",
            )
        offered = (address for kind in address_types for address in node["addresses"].get(kind, []))
        address = next(filter(_ADDRESS.fullmatch, offered), None)
        if address is None:
            unaddressed.append(name)
        group = "server" if _SERVER_ROLES.intersection(node["roles"]) else "agent"
        variables = {"ansible_host": address or name, "k3stoken_node": node, CA_HASH_VARIABLE: ca_hash}
        hosts.append(NodeHost(f"{name}_node" if name in _RESERVED else name, group, variables))
    warning = (
        f"These Nodes have no valid {' or '.join(address_types)}, and are reached by name: {listing(unaddressed)}."
    )
    return NodeHosts(hosts, ([warning] if unaddressed else []) + ([] if ca_hash else [_UNCHECKED]))


def _brief(node: Object) -> Object:
    metadata, status = node["metadata"], node.get("status") or {}
    labels = metadata.get("labels") or {}
    addresses: dict[str, list[str]] = {}
    for each in status.get("addresses") or []:
        if each["type"] in ADDRESS_TYPES:
            addresses.setdefault(each["type"], []).append(str(each["address"]))
    return {
        "name": str(metadata["name"]),
        "roles": sorted(key.removeprefix(_ROLE_LABEL) for key in labels if key.startswith(_ROLE_LABEL)),
        "ready": any((each["type"], each["status"]) == ("Ready", "True") for each in status.get("conditions") or []),
        "addresses": addresses,
        "labels": labels,
        "annotations": {k: v for k, v in (metadata.get("annotations") or {}).items() if not _SETTINGS.fullmatch(k)},
        "info": status.get("nodeInfo") or {},
    }
