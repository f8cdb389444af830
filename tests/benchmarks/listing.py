"""`list` against `kubectl get secrets`, on one server."""

import json
import sys

from lab.standin.stores import encoded
from support.frontends import BIN, REPO

from .measure import side_by_side


def add_tokens(store, numbers):
    for number in numbers:
        data = {
            "token-id": f"{number:06}",
            "token-secret": "0123456789abcdef",
            "expiration": "2099-01-01T00:00:00Z",
            "usage-bootstrap-authentication": "true",
            "usage-bootstrap-signing": "true",
            "auth-extra-groups": "system:bootstrappers:k3s:default-node-token",
        }
        metadata = {
            "name": f"bootstrap-token-{number:06}",
            "namespace": "kube-system",
            "creationTimestamp": "2026-01-01T00:00:00Z",
        }
        secret = {
            "kind": "Secret",
            "metadata": metadata,
            "type": "bootstrap.kubernetes.io/token",
            "data": {k: encoded(v) for k, v in data.items()},
        }
        store.put(f"/registry/secrets/kube-system/{metadata['name']}", json.dumps(secret).encode())


def run(lab):
    cluster = lab.cluster(["config"], datastore="sqlite")
    ours = [sys.executable, REPO / "kubectl-k3stoken", "list"]
    theirs = [
        BIN / "kubectl",
        "get",
        "secrets",
        "-n",
        "kube-system",
        "--field-selector",
        "type=bootstrap.kubernetes.io/token",
    ]
    for numbers, rounds in ((range(10), 21), (range(10, 10_000), 5)):
        add_tokens(cluster.store(), numbers)
        mine, other = side_by_side(
            [ours, theirs], rounds, {"KUBECONFIG": str(cluster.kubeconfig), "HOME": str(lab.directory)}
        )
        yield (
            f"list, {numbers.stop} tokens: {mine.cpu:.3f} s of CPU and {mine.megabytes:.0f} MB; "
            f"kubectl {other.cpu:.3f} s; {mine.cpu / other.cpu:.2f}x"
        )
