"""What a revocation leaves to its user: pods that hold a dead token, and a new kubeconfig."""

from __future__ import annotations

import base64
import json
import os
import typing as t

from ..._cluster.kube.api import Object
from ..._server.server import Server
from ..._urls import split_url, url_of
from ..outcome import Outcome

_MOST_NAMED = 50


class _Pod(t.NamedTuple):
    namespace: str
    name: str
    has_token: bool
    comes_back: bool


def pods(server: Server, *, restart: bool) -> Outcome:
    holders = [pod for pod in server.api.list("/api/v1/pods", _brief) if pod.has_token]
    deleted = [pod for pod in holders if restart and pod.comes_back and _delete(server, pod)]
    left = [f"{pod.namespace}/{pod.name}" for pod in holders if not (restart and pod.comes_back)]
    notes = [f"Deleted {len(deleted)} pod(s), which their owners make anew."] if deleted else []
    if left:
        more = f" and {len(left) - _MOST_NAMED} more" if len(left) > _MOST_NAMED else ""
        named = ", ".join(left[:_MOST_NAMED]) + more
        notes.append(f"These pods hold a dead service-account token and the old CA, and must restart: {named}.")
    return Outcome(bool(deleted), f"{len(holders)} pod(s) held a service-account token", notes=notes)


def _brief(pod: Object) -> _Pod:
    metadata, volumes = pod["metadata"], pod.get("spec", {}).get("volumes") or []
    sources = (source for volume in volumes for source in volume.get("projected", {}).get("sources") or [])
    is_over = "deletionTimestamp" in metadata or pod.get("status", {}).get("phase") in ("Succeeded", "Failed")
    # A Job counts a deleted pod as a failure, and a Node owns only the mirror of a static pod.
    owners = [each["kind"] for each in metadata.get("ownerReferences") or [] if each.get("controller")]
    return _Pod(
        metadata["namespace"],
        metadata["name"],
        has_token=not is_over and any("serviceAccountToken" in source for source in sources),
        comes_back=any(kind not in ("Job", "Node") for kind in owners),
    )


def _delete(server: Server, pod: _Pod) -> bool:
    path = f"/api/v1/namespaces/{pod.namespace}/pods/{pod.name}"
    return bool(server.api.find(path) and server.api.call("DELETE", path))


def export(server: Server, exchange: str) -> Outcome:
    """The folder is the connecting user's, and private."""

    def encoded(name: str) -> str:
        return base64.b64encode(server.read(f"tls/{name}") or b"").decode()

    url = url_of(str(split_url(server.public_url() or server.api.url).hostname), server.api_port)
    user = {"client-certificate-data": encoded("client-admin.crt"), "client-key-data": encoded("client-admin.key")}
    kubeconfig = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [
            {"name": "default", "cluster": {"server": url, "certificate-authority-data": encoded("server-ca.crt")}}
        ],
        "users": [{"name": "default", "user": user}],
        "contexts": [{"name": "default", "context": {"cluster": "default", "user": "default"}}],
        "current-context": "default",
    }
    with open(os.open(os.path.join(exchange, "binary"), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        os.fchown(file.fileno(), os.stat(exchange).st_uid, -1)
        json.dump(kubeconfig, file, indent=2)
    return Outcome(True, f"handed over a kubeconfig for {url}")
