"""The controllers behind pods: Deployments, the scheduler, disruption budgets, and each namespace's copy of the CA."""

import os
import time

from .web import Refusal

ROOT_CA = "kube-root-ca.crt"


def now():
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())


def admitted(pod):
    """Unless it declines, a pod gets its account's token as a volume."""
    spec = {"serviceAccountName": "default", "restartPolicy": "Always", **pod.get("spec", {})}
    if spec.get("automountServiceAccountToken") is not False:
        sources = [{"serviceAccountToken": {"expirationSeconds": 3607, "path": "token"}}]
        sources += [{"configMap": {"name": ROOT_CA}}]
        volume = {"name": f"kube-api-access-{os.urandom(3).hex()[:5]}", "projected": {"sources": sources}}
        spec["volumes"] = [*spec.get("volumes", ()), volume]
    return {**pod, "spec": spec, "status": {"phase": "Pending"}}


def publish_root_ca(api, namespace, ca):
    """Only a change of the content moves the time in managedFields."""
    folder = f"configmaps/{namespace}"
    found = api.read(folder, ROOT_CA) or {"metadata": {"name": ROOT_CA, "namespace": namespace}}
    if found.get("data") != {"ca.crt": ca}:
        stamp = now()
        metadata = {"creationTimestamp": stamp, **found["metadata"]}
        metadata["managedFields"] = [{"operation": "Update", "time": stamp, "fieldsV1": {"f:data": {}}}]
        api.write(folder, {"metadata": metadata, "data": {"ca.crt": ca}})


def reconcile(api, deployments, ca):
    """A Deployment stands for its ReplicaSet too. A new pod goes to the live Node that has the fewest of its kind."""
    for deployment in deployments:
        metadata, template = deployment["metadata"], deployment["spec"]["template"]
        folder, nodes = f"pods/{metadata['namespace']}", sorted(api.alive("leases"))
        publish_root_ca(api, metadata["namespace"], ca)
        owner = {"kind": "ReplicaSet", "name": f"{metadata['name']}-5d8f7c9b6", "uid": metadata["uid"]}
        owners = [{**owner, "controller": True}]
        own = [pod for pod in staying(api, metadata["namespace"]) if pod["metadata"].get("ownerReferences") == owners]
        taken = [pod["spec"]["nodeName"] for pod in own]
        while nodes and len(taken) < deployment["spec"]["replicas"]:
            taken.append(min(nodes, key=taken.count))
            names = {"name": f"{owner['name']}-{os.urandom(3).hex()[:5]}", "namespace": metadata["namespace"]}
            pod = {"metadata": {**template["metadata"], **names, "ownerReferences": owners}}
            api.write(folder, admitted({**pod, "spec": {**template["spec"], "nodeName": taken[-1]}}))


def staying(api, namespace):
    return [pod for pod in api.all(f"pods/{namespace}") if "deletionTimestamp" not in pod["metadata"]]


def is_ready(pod):
    return {"type": "Ready", "status": "True"} in pod["status"].get("conditions", ())


def covers(budget, pod):
    return budget["spec"]["selector"].get("matchLabels", {}).items() <= pod["metadata"].get("labels", {}).items()


def with_status(api, budget):
    pods = [pod for pod in staying(api, budget["metadata"]["namespace"]) if covers(budget, pod)]
    owners = {owner.get("uid") for pod in pods for owner in pod["metadata"].get("ownerReferences", ())}
    scales = (each["spec"]["replicas"] for each in api.all("deployments") if each["metadata"]["uid"] in owners)
    spec, healthy, expected = budget["spec"], sum(map(is_ready, pods)), sum(scales) or len(pods)
    if "minAvailable" in spec:  # With a number, Kubernetes counts the pods, also those that are being deleted.
        expected = sum(covers(budget, pod) for pod in api.all(f"pods/{budget['metadata']['namespace']}"))
    desired = spec["minAvailable"] if "minAvailable" in spec else expected - spec["maxUnavailable"]
    status = {"currentHealthy": healthy, "desiredHealthy": desired, "expectedPods": expected, "observedGeneration": 1}
    status["disruptionsAllowed"] = max(0, healthy - desired)
    return {**budget, "metadata": {**budget["metadata"], "generation": 1}, "status": status}


def check_budgets(api, pod):
    """Raises what an eviction answers where a budget forbids it."""
    budgets = [each for each in api.all(f"poddisruptionbudgets/{pod['metadata']['namespace']}") if covers(each, pod)]
    if not budgets or pod["status"]["phase"] == "Pending" or "deletionTimestamp" in pod["metadata"]:
        return
    if len(budgets) > 1:
        text = "This pod has more than one PodDisruptionBudget, which the eviction subresource does not support."
        raise Refusal(500, text)
    status = budgets[0]["status"]
    if status["currentHealthy"] - is_ready(pod) < status["desiredHealthy"]:
        cause = f"The disruption budget {budgets[0]['metadata']['name']} needs {status['desiredHealthy']} healthy pods"
        causes = [{"reason": "DisruptionBudget", "message": f"{cause} and has {status['currentHealthy']} currently"}]
        text = "Cannot evict pod as it would violate the pod's disruption budget."
        raise Refusal(429, text, "TooManyRequests", causes=causes)
