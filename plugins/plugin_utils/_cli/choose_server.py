"""Which server a command names, where the user named none."""

from __future__ import annotations

from ...module_utils._cluster.kube.api import Api
from ...module_utils._cluster.nodes import at_ready_server
from .console import Console


def ready_server_url(api: Api, url: str, console: Console) -> str:
    url, ready = at_ready_server(api, url)
    if not ready:
        console.say(f"warning: no server is Ready, so {url} may not answer. See `kubectl get nodes`.")
    return url
