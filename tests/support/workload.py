"""Three replicas under a disruption budget, which call the API with the token and the CA that they started with."""

import contextlib
import time

from lab.host import wait_for
from lab.standin import client

from .background_loop import repeating

REPLICAS, MIN_AVAILABLE = 3, 2
IMAGE = "docker.io/library/python:3-alpine"
PODS = "/api/v1/namespaces/default/pods"
BUDGETS = "/apis/policy/v1/namespaces/default/poddisruptionbudgets"
RBAC = "rbac.authorization.k8s.io"
# Each call notes on the pod itself when it was made, and by which process.
PROGRAM = """
import http.client, json, os, ssl, time
folder = os.environ.get("SERVICE_ACCOUNT_FOLDER", "/var/run/secrets/kubernetes.io/serviceaccount")
context = ssl.create_default_context(cafile=folder + "/ca.crt")
headers = {"Authorization": "Bearer " + open(folder + "/token").read(), "Content-Type": "application/merge-patch+json"}
host, port, process = os.environ["KUBERNETES_SERVICE_HOST"], os.environ["KUBERNETES_SERVICE_PORT"], os.urandom(8).hex()
while True:
    try:
        api = http.client.HTTPSConnection(host, int(port), timeout=3, context=context)
        body = json.dumps({"metadata": {"annotations": {"called": str(time.time()), "process": process}}})
        api.request("PATCH", "/api/v1/namespaces/default/pods/" + os.environ["HOSTNAME"], body, headers)
        api.getresponse().read()
    except (OSError, http.client.HTTPException):
        pass
    time.sleep(3)
"""


class Workload:
    def __init__(self, cluster, name="web", replicas=REPLICAS, min_available=MIN_AVAILABLE):
        self.cluster, self.name, self.replicas = cluster, name, replicas
        selector, named = {"matchLabels": {"app": name}}, {"metadata": {"name": name}}
        spread = {"maxSkew": 1, "topologyKey": "kubernetes.io/hostname", "whenUnsatisfiable": "ScheduleAnyway"}
        pod = {
            "containers": [{"name": name, "image": IMAGE, "command": ["python3", "-S", "-c", PROGRAM]}],
            "topologySpreadConstraints": [{**spread, "labelSelector": selector}],
            "terminationGracePeriodSeconds": 1,
        }
        template = {"metadata": {"labels": {"app": name}}, "spec": pod}
        objects = {
            f"/apis/{RBAC}/v1/namespaces/default/roles": {
                "rules": [{"apiGroups": [""], "resources": ["pods"], "verbs": ["patch"]}]
            },
            f"/apis/{RBAC}/v1/namespaces/default/rolebindings": {
                "roleRef": {"apiGroup": RBAC, "kind": "Role", "name": name},
                "subjects": [{"kind": "ServiceAccount", "name": "default", "namespace": "default"}],
            },
            BUDGETS: {"spec": {"minAvailable": min_available, "selector": selector}},
            "/apis/apps/v1/namespaces/default/deployments": {
                "spec": {"replicas": replicas, "selector": selector, "template": template}
            },
        }
        for path, body in objects.items():
            status, reply = cluster.api("POST", path, {**named, **body})
            assert status == 201, reply
        self.processes()

    def pods(self):
        """From any server that answers. None while the API is down."""
        for server in self.cluster.servers:
            with contextlib.suppress(*client.NETWORK_ERRORS, ValueError):
                status, reply = self.cluster.api(
                    "GET", f"{PODS}?labelSelector=app%3D{self.name}", server=server, timeout=3
                )
                if status == 200:
                    return [pod for pod in reply["items"] if "deletionTimestamp" not in pod["metadata"]]
        return None

    def calling_since(self, since):
        """The process of each pod that has reached the API since then, by the pod's name."""
        notes = {pod["metadata"]["name"]: pod["metadata"].get("annotations", {}) for pod in self.pods() or ()}
        return {name: note["process"] for name, note in notes.items() if float(note.get("called", 0)) > since}

    def processes(self):
        """Waits until every replica is Ready and reaches the API."""
        since = time.time()

        def all_calling():
            calling = self.calling_since(since)
            return len(calling) == self.available() == self.replicas and calling

        return wait_for(
            all_calling, lambda: f"Not every pod reaches the API: {self.pods()}", self.cluster["s1"].patience
        )

    def available(self):
        pods = self.pods()
        conditions = (each for pod in pods or () for each in pod["status"].get("conditions", ()))
        return None if pods is None else sum((each["type"], each["status"]) == ("Ready", "True") for each in conditions)

    @contextlib.contextmanager
    def within_its_budget(self):
        counts = []
        with repeating(lambda: counts.append(self.available()), 0.3):
            yield
        seen = [count for count in counts if count is not None]
        assert min(seen) >= MIN_AVAILABLE, seen
