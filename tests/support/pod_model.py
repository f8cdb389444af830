"""Pods, their controllers and their budgets as a few variables, behind the API's routes and on their own clock."""

import collections
import itertools
import json
import types
import urllib.parse

from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.https_transport import Response
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.kube.api import Api
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.nodes import Nodes
from ansible_collections.k3stoken.fleet.plugins.module_utils._distribution import K3S
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import UnreachableError
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens.timestamps import timestamp

CREATED, CHANGED = 1_800_000_000, 1_800_001_000
START_SECONDS, GRACE_SECONDS = 4, 2
TOKEN_VOLUME = {"projected": {"sources": [{"serviceAccountToken": {}}]}}


class PodModel(Clock):
    url = "https://model"

    def __init__(self):
        self.time = CHANGED + 0.5
        self.pods, self.budgets, self.evictions = [], [], []
        self.nodes = {"n1": True, "n2": True}
        self.root_ca = {"content": "new", "written": CHANGED}
        self.broken = set()  # The workloads whose new pods never turn Ready.
        self.down = range(0)  # The seconds in which the API does not answer.
        self.fewest_ready = collections.defaultdict(lambda: 1 << 30)
        self.files = {}
        self._numbers = itertools.count()

    @property
    def server(self):
        api = Api(self, self)
        node = types.SimpleNamespace(machine=types.SimpleNamespace(read=self.files.get))
        return types.SimpleNamespace(api=api, clock=self, nodes=Nodes(api, K3S), ca=b"new", node=node, path=str)

    def add(self, app, replicas=1, kind="ReplicaSet", node="n1", ready=True, labels=None, namespace="default", **spec):
        for _ in range(replicas):
            pod = {"app": app, "kind": kind, "node": node, "labels": labels or {}, "namespace": namespace, "spec": spec}
            self._create(pod, CREATED, CREATED if ready else None)

    def add_budget(self, app, needed, name=None, selector=None):
        selector = selector or {"matchLabels": {"app": app}}
        self.budgets.append({"app": app, "needed": needed, "name": name or f"{app}-budget", "selector": selector})

    def evicted(self):
        return [app for _, app in self.evictions]

    def now(self):
        return self.time

    monotonic = now

    def sleep(self, seconds):
        self.time += seconds
        for pod in [pod for pod in self.pods if pod["deleted"] and pod["deleted"] <= self.time]:
            if self.nodes[pod["node"]]:
                self.pods.remove(pod)
                if pod["kind"] != "ReplicaSet":  # These wait until the old pod is gone.
                    self._replace(pod)

    def request(self, method, path, *, body=None, headers=()):
        if int(self.time - CHANGED) in self.down:
            raise UnreachableError("no answer", "Try again.")
        parts = urllib.parse.urlsplit(path)
        if method == "POST":
            assert parts.path.endswith("/eviction")
            return Response.of(self._evict(body["deleteOptions"]["preconditions"]["uid"]), b"{}", [])
        assert method == "GET"
        items = list(getattr(self, f"_list_{parts.path.rpartition('/')[2]}")())
        return Response.of(200, json.dumps({"metadata": {}, "items": items}).encode(), [])

    def _create(self, pod, created, ready_at):
        self.pods.append(
            {**pod, "uid": f"u{next(self._numbers)}", "created": created, "ready_at": ready_at, "deleted": 0}
        )

    def _replace(self, pod):
        self._create(pod, self.time, None if pod["app"] in self.broken else self.time + START_SECONDS)

    def _is_ready(self, pod):
        return pod["ready_at"] is not None and pod["ready_at"] <= self.time

    def _ready(self, app):
        return sum(self._is_ready(pod) for pod in self.pods if pod["app"] == app and not pod["deleted"])

    def _evict(self, uid):
        [pod] = (pod for pod in self.pods if pod["uid"] == uid)
        budgets = [budget for budget in self.budgets if budget["app"] == pod["app"]]
        if len(budgets) > 1:
            return 500
        if budgets and self._ready(pod["app"]) - self._is_ready(pod) < budgets[0]["needed"]:
            return 429
        pod["deleted"] = self.time + pod["spec"].get("terminationGracePeriodSeconds", GRACE_SECONDS)
        self.evictions.append((self.time, pod["app"]))
        self.fewest_ready[pod["app"]] = min(self.fewest_ready[pod["app"]], self._ready(pod["app"]))
        if pod["kind"] == "ReplicaSet":
            self._replace(pod)
        return 201

    def _list_pods(self):
        for pod in self.pods:
            metadata = {"name": f"{pod['app']}-{pod['uid']}", "namespace": pod["namespace"], "uid": pod["uid"]}
            metadata.update(labels={"app": pod["app"], **pod["labels"]}, creationTimestamp=timestamp(pod["created"]))
            owners = [{"kind": pod["kind"], "name": pod["app"], "controller": True}] if pod["kind"] else []
            deleted = {"deletionTimestamp": timestamp(pod["deleted"])} if pod["deleted"] else {}
            yield {
                "metadata": {**metadata, **deleted, "ownerReferences": owners},
                "spec": {"nodeName": pod["node"], "volumes": [TOKEN_VOLUME], **pod["spec"]},
                "status": {"conditions": [{"type": "Ready", "status": str(self._is_ready(pod))}]},
            }

    def _list_nodes(self):
        for name, ready in self.nodes.items():
            yield {"metadata": {"name": name}, "status": {"conditions": [{"type": "Ready", "status": str(ready)}]}}

    def _list_poddisruptionbudgets(self):
        for budget in self.budgets:
            expected = sum(pod["app"] == budget["app"] for pod in self.pods)
            status = {"desiredHealthy": budget["needed"], "currentHealthy": self._ready(budget["app"])}
            yield {
                "metadata": {"name": budget["name"], "namespace": "default", "generation": 1},
                "spec": {"selector": budget["selector"]},
                "status": {**status, "expectedPods": expected, "observedGeneration": 1},
            }

    def _list_configmaps(self):
        is_written = self.root_ca["written"] <= self.time
        written = self.root_ca["written"] if is_written else CREATED
        fields = [{"time": timestamp(written), "fieldsV1": {"f:data": {}}}]
        fields.append({"time": timestamp(self.time), "fieldsV1": {"f:metadata": {}}})  # Another writer's label.
        for namespace in {pod["namespace"] for pod in self.pods}:
            yield {
                "metadata": {"namespace": namespace, "creationTimestamp": timestamp(CREATED), "managedFields": fields},
                "data": {"ca.crt": self.root_ca["content"] if is_written else "old"},
            }
