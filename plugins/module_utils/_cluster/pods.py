"""The cluster's pods and their disruption budgets, and the eviction of a pod."""

from __future__ import annotations

import hashlib
import re
import typing as t

from .._tokens.timestamps import parse_timestamp
from .kube.api import Api, ApiError, Object

NETWORK_PLUGIN, CLUSTER_DNS, OTHER = range(3)  # Each needs those before it.
_ROOT_CA = "kube-root-ca.crt"
_NAME_LABELS = ("k8s-app", "app", "name", "app.kubernetes.io/name")
_NETWORK_PLUGINS = re.compile(r"(?:rke2-|kube-)?(?:antrea|calico|canal|cilium|flannel|multus|ovn|router|weave)\b.*")
_DNS_SERVERS = re.compile(r"(?:rke2-)?(?:kube-dns|coredns|node-local-dns)")


class Pod(t.NamedTuple):
    namespace: str
    name: str
    uid: str
    labels: t.Mapping[str, str]
    node: str
    created: float
    deleted_by: float | None  # The end of its grace period.
    ready: bool
    uses_api: bool
    workload: str | None  # What would replace it, such as `ReplicaSet default/web-5d8f7c9b6`.
    order: int

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"


class Budget(t.NamedTuple):
    namespace: str
    name: str
    selector: Object | None
    needed: int
    healthy: int
    expected: int | None  # None while the status is behind the budget, or the pods cannot be counted.

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    @property
    def can_never_be_met(self) -> bool:
        """Whether it would allow no eviction even if every pod were Ready."""
        return self.expected is not None and self.needed >= self.expected

    def covers(self, pod: Pod) -> bool:
        if self.selector is None or self.namespace != pod.namespace:
            return False
        wanted = self.selector.get("matchLabels") or {}
        terms = [{"key": key, "operator": "In", "values": [value]} for key, value in wanted.items()]
        return all(_holds(term, pod.labels) for term in [*terms, *(self.selector.get("matchExpressions") or [])])


class RootCa(t.NamedTuple):
    """The copy of the server CA that a namespace's pods are given."""

    digest: str
    changed: float  # 0 if it never has.


class Pods:
    def __init__(self, api: Api) -> None:
        self._api = api

    def all(self) -> list[Pod]:
        """Without the pods that have run to their end."""
        return list(filter(None, self._api.list("/api/v1/pods", _pod)))

    def budgets(self) -> list[Budget]:
        return list(self._api.list("/apis/policy/v1/poddisruptionbudgets", _budget))

    def root_cas(self) -> dict[str, RootCa]:
        return dict(self._api.list("/api/v1/configmaps", _root_ca, fieldSelector=f"metadata.name={_ROOT_CA}"))

    def evict(self, pod: Pod) -> None:
        """A refusal is an ApiError. The uid spares a pod that has taken this one's name meanwhile."""
        eviction = {
            "apiVersion": "policy/v1",
            "kind": "Eviction",
            "metadata": {"namespace": pod.namespace, "name": pod.name},
            "deleteOptions": {"preconditions": {"uid": pod.uid}},
        }
        response = self._api.send_once("POST", f"/api/v1/namespaces/{pod.namespace}/pods/{pod.name}/eviction", eviction)
        if response.status not in (200, 201, 404):
            raise ApiError(self._api.url, response)


def _pod(pod: Object) -> Pod | None:
    metadata, spec, status = pod["metadata"], pod.get("spec", {}), pod.get("status", {})
    if status.get("phase") in ("Succeeded", "Failed"):
        return None
    volumes = spec.get("volumes") or []
    sources = (source for volume in volumes for source in volume.get("projected", {}).get("sources") or [])
    owner = next((each for each in metadata.get("ownerReferences") or [] if each.get("controller")), None)
    # An eviction fails a pod that is meant to run to an end, as a Job's is. A Node owns only a static pod's mirror.
    is_replaced = owner and owner["kind"] not in ("Job", "Node") and spec.get("restartPolicy", "Always") == "Always"
    return Pod(
        namespace=metadata["namespace"],
        name=metadata["name"],
        uid=metadata["uid"],
        labels=metadata.get("labels") or {},
        node=spec.get("nodeName", ""),
        created=parse_timestamp(metadata["creationTimestamp"]) or 0.0,
        deleted_by=parse_timestamp(metadata.get("deletionTimestamp") or ""),
        ready=any((each["type"], each["status"]) == ("Ready", "True") for each in status.get("conditions") or []),
        uses_api=any("serviceAccountToken" in source for source in sources),
        workload=f"{owner['kind']} {metadata['namespace']}/{owner['name']}" if owner and is_replaced else None,
        order=_order(metadata.get("labels") or {}, spec),
    )


def _order(labels: t.Mapping[str, str], spec: Object) -> int:
    names = [labels.get(key, "") for key in _NAME_LABELS]
    host_paths = (volume.get("hostPath", {}).get("path", "") for volume in spec.get("volumes") or [])
    is_plugin = any(map(_NETWORK_PLUGINS.fullmatch, names)) or any("/cni/" in f"{path}/" for path in host_paths)
    if is_plugin and spec.get("hostNetwork"):  # Its other parts need the pod network themselves.
        return NETWORK_PLUGIN
    return CLUSTER_DNS if any(map(_DNS_SERVERS.fullmatch, names)) else OTHER


def _budget(budget: Object) -> Budget:
    metadata, status = budget["metadata"], budget.get("status", {})
    is_current = status.get("observedGeneration") == metadata.get("generation")
    return Budget(
        namespace=metadata["namespace"],
        name=metadata["name"],
        selector=budget.get("spec", {}).get("selector"),
        needed=status.get("desiredHealthy", 0),
        healthy=status.get("currentHealthy", 0),
        expected=(status.get("expectedPods") or None) if is_current else None,
    )


def _holds(term: Object, labels: t.Mapping[str, str]) -> bool:
    by_value = term["operator"] in ("In", "NotIn")
    found = labels.get(term["key"]) in (term.get("values") or []) if by_value else term["key"] in labels
    return found == (term["operator"] in ("In", "Exists"))


def _root_ca(config_map: Object) -> tuple[str, RootCa]:
    metadata, content = config_map["metadata"], (config_map.get("data") or {}).get("ca.crt", "")
    # Other writers, such as a backup tool that adds a label, have entries of their own.
    writes = (
        each.get("time", "") for each in metadata.get("managedFields") or [] if "f:data" in each.get("fieldsV1", {})
    )
    written = max(writes, default="")
    changed = parse_timestamp(written) if written > metadata["creationTimestamp"] else None
    return metadata["namespace"], RootCa(hashlib.sha256(content.encode()).hexdigest(), changed or 0.0)
