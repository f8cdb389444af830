"""The cluster's Nodes, and the passwords that keep each name to one host."""

from __future__ import annotations

import base64

from .._distribution import Distribution
from .._errors import ClusterError
from .._facts.survey import NodeFacts
from .._tokens.timestamps import parse_timestamp
from .._urls import split_url, url_of
from .cluster_identity import CONTROL_PLANE, internal_address
from .kube.api import SECRETS, Api, ApiError, Object

_NODES = "/api/v1/nodes"
_LEASES = "/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases"
_DELETION_TIMEOUT = 60.0


class Nodes:
    def __init__(self, api: Api, distribution: Distribution) -> None:
        self._api = api
        self._member_key = f"etcd.{distribution.name}.cattle.io/node-name"
        self._encryption_key = f"{distribution.name}.io/encryption-config-hash"
        self._password_ending = f".node-password.{distribution.name}"

    def all(self) -> list[NodeFacts]:
        return list(self._api.list(_NODES, self._brief))

    def find(self, name: str, *absent: int) -> NodeFacts | None:
        node = self._api.find(f"{_NODES}/{name}", *absent)
        return self._brief(node) if node else None

    def lease_renewed(self, name: str) -> float | None:
        """By the clock of that Node's own host."""
        lease = self._api.find(f"{_LEASES}/{name}") or {}
        return parse_timestamp(str(lease.get("spec", {}).get("renewTime")))

    def encryption_states(self) -> dict[str, str]:
        """What each API server's Node says of its secrets encryption. k3s copies that from the state file."""
        listed = self._api.list(_NODES, lambda node: node["metadata"], labelSelector=CONTROL_PLANE)
        states = {each["name"]: (each.get("annotations") or {}).get(self._encryption_key) for each in listed}
        return {name: str(state) for name, state in states.items() if state}

    def set_encryption_state(self, name: str, state: str) -> None:
        self._api.call("PATCH", f"{_NODES}/{name}", {"metadata": {"annotations": {self._encryption_key: state}}})

    def with_passwords(self) -> list[str]:
        names = self._api.names(SECRETS)
        return [name.removesuffix(self._password_ending) for name in names if name.endswith(self._password_ending)]

    def password_hash(self, name: str) -> str | None:
        secret = self._api.find(f"{SECRETS}/{name}{self._password_ending}")
        return base64.b64decode(secret["data"].get("hash", "")).decode(errors="replace") if secret else None

    def delete(self, name: str) -> None:
        """Delete a Node and its password. k3s's finalizers must have run before the name can be used again."""
        if self.find(name):
            self._api.call("DELETE", f"{_NODES}/{name}")
        if all(self.find(name) for __ in self._api.clock.poll(_DELETION_TIMEOUT)):
            raise ClusterError(f"The Node {name} is still being deleted", "Check its finalizers, then run again.")
        self.delete_password(name)

    def delete_password(self, name: str) -> None:
        """The next node to start under this name sets it anew."""
        path = f"{SECRETS}/{name}{self._password_ending}"
        response = self._api.send("DELETE", path)
        if response.status not in (200, 202, 404):
            raise ApiError(self._api.url, response)

    def _brief(self, node: Object) -> NodeFacts:
        return {
            "name": node["metadata"]["name"],
            "ready": _readiness(node) == "True",
            "address": internal_address(node),
            "member": (node["metadata"].get("annotations") or {}).get(self._member_key),
            "control_plane": CONTROL_PLANE in (node["metadata"].get("labels") or {}),
        }


def at_ready_server(api: Api, url: str) -> tuple[str, bool]:
    """A URL that was taken from the Nodes, moved to the server likeliest to answer, and whether that one is Ready."""
    parts = split_url(url)
    if parts.hostname == split_url(api.url).hostname:  # It has just answered.
        return url, True
    servers = [node for node in api.list(_NODES, dict, labelSelector=CONTROL_PLANE) if internal_address(node)]
    best = min(servers, key=_unfitness, default=None)
    if best is None:
        return url, False
    return url_of(str(internal_address(best)), parts.port or 443), _readiness(best) == "True"


def _unfitness(node: Object) -> tuple[bool, ...]:
    """A kubelet that reports False is alive, as before a network plugin is installed. Unknown means silence."""
    state, leaving = _readiness(node), "deletionTimestamp" in node["metadata"]
    return leaving, state != "True", state != "False", bool(node.get("spec", {}).get("unschedulable"))


def _readiness(node: Object) -> str | None:
    conditions = node.get("status", {}).get("conditions", [])
    return next((str(each["status"]) for each in conditions if each["type"] == "Ready"), None)
