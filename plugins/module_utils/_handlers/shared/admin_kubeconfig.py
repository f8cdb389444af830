"""The admin kubeconfig, which a job hands to its user once the certificate in it is new."""

from __future__ import annotations

import base64
import json
import os

from ..._steps.shared_steps import FetchKubeconfig
from ..._urls import split_url, url_of
from ..step_context import StepContext
from ..step_outcome import Outcome


def fetch_kubeconfig(context: StepContext, step: FetchKubeconfig) -> Outcome:
    """The transfer folder is the connecting user's, and private."""
    server, path = context.server, context.transferred_file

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
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        os.fchown(file.fileno(), os.stat(os.path.dirname(path)).st_uid, -1)
        json.dump(kubeconfig, file, indent=2)
    return Outcome(True, f"handed over a kubeconfig for {url}")
