"""The kubelet's work on pods. A container's command is a Python, and its readiness probe is never run."""

import contextlib
import json
import threading
import time
import urllib.parse

from . import client, pki, web
from .containers import Container, containers

ACCOUNT_VARIABLE = "SERVICE_ACCOUNT_FOLDER"  # A process cannot be given a mount.


def serve_kubelet_port(config):
    """Folder hosts share one loopback, so they have this port only if they name it."""
    arguments = dict(each.partition("=")[::2] for each in config.all("kubelet-arg"))
    if port := arguments.get("port", str(config.host.root) == "/" and 10250):
        context = web.tls(*pki.files(config.host.path(f"{config.data_dir}/agent/serving-kubelet")))
        web.serve(config.get("bind-address"), int(port), lambda _: (401, b"Unauthorized"), lambda: context)


class Kubelet:
    def __init__(self, config, servers, context):
        self._host = config.host
        self._name = config.node_name
        self._servers = servers
        self._context = context

    def start(self):
        threading.Thread(target=self._run, daemon=True).start()

    def _run(self):
        while True:
            pods = self._ask("GET", f"/api/v1/pods?fieldSelector=spec.nodeName%3D{self._name}")
            if pods:
                with contextlib.suppress(OSError, TypeError):  # The API has gone away meanwhile.
                    self._sync(pods["items"])
            time.sleep(0.5 if pods and pods["items"] else 3)

    def _sync(self, pods):
        # A static pod's uid has no dashes.
        running = {each.uid: each for each in containers(self._host) if "-" in each.uid}
        for pod in pods:
            metadata = pod["metadata"]
            path = f"/api/v1/namespaces/{metadata['namespace']}/pods/{metadata['name']}"
            container = running.pop(metadata["uid"], None)
            if container and ("deletionTimestamp" in metadata or not container.pid()):
                container.remove()
                container = None
            if "deletionTimestamp" in metadata:
                self._ask("DELETE", path, {"gracePeriodSeconds": 0})
                continue
            status = {"phase": "Running", "conditions": [{"type": "Ready", "status": str(bool(container))}]}
            if not container:
                self._start(pod)
            if pod["status"] != status:
                self._ask("PATCH", path, {"status": status})
        for container in running.values():
            container.remove()

    def _start(self, pod):
        metadata, [container] = pod["metadata"], pod["spec"]["containers"]
        namespace, folder = f"/api/v1/namespaces/{metadata['namespace']}", f"/var/lib/kubelet/pods/{metadata['uid']}"
        token = self._ask("POST", f"{namespace}/serviceaccounts/default/token", {})["status"]["token"]
        self._host.write(f"{folder}/token", token)
        self._host.write(
            f"{folder}/ca.crt", self._ask("GET", f"{namespace}/configmaps/kube-root-ca.crt")["data"]["ca.crt"]
        )
        server = urllib.parse.urlsplit(f"https://{self._servers[0]}")
        environment = {
            "HOSTNAME": metadata["name"],
            "KUBERNETES_SERVICE_HOST": server.hostname,
            "KUBERNETES_SERVICE_PORT": str(server.port),
            ACCOUNT_VARIABLE: str(self._host.path(folder)),
        }
        names = metadata["namespace"], metadata["name"], metadata["uid"]
        Container.run(self._host, *names, container["command"], environment=environment)

    def _ask(self, method, path, body=None):
        headers = {"Content-Type": "application/merge-patch+json"} if method == "PATCH" else {}
        for server in self._servers:
            with contextlib.suppress(*client.NETWORK_ERRORS):
                status, reply = client.request(f"https://{server}", self._context, method, path, body, headers, 3)
                if status < 300:
                    return json.loads(reply)
        return None
