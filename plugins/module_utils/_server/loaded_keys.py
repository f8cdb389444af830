"""Whether a server's API server works with the encryption configuration that is on its disk now."""

from __future__ import annotations

import re

from .._distribution import RKE2
from .._node.processes import Process
from .._node.static_pods import API_SERVER, static_pod_processes
from .._tokens.bootstrap_data import ENCRYPTION_CONFIG
from .encryption_files import config_digest
from .k3s_server import Server

_METRIC = "(?m)^apiserver_encryption_config_controller_"
_DIGEST = re.compile(_METRIC + r'last_config_info\{.*\bhash="sha256:(\w+)"')
_LAST_RELOAD = re.compile(
    _METRIC + r'automatic_reload_last_timestamp_seconds\{.*status="success".*\} ([\d.]+(?:e\+\d+)?)$'
)
_METRICS_LIMIT = 256 << 20
_RELOAD_TIME = 70.0  # The API server looks for a change every minute.


class LoadedKeys:
    """One reading. The newest API servers say which file they have, and older ones when they last reloaded it."""

    def __init__(self, server: Server) -> None:
        self._server = server
        metrics = server.api_at(server.api.url, _METRICS_LIMIT).send("GET", "/metrics").text
        self._digests = _DIGEST.findall(metrics)
        self._last_reload = max(map(float, _LAST_RELOAD.findall(metrics)), default=None)

    @property
    def will_reload(self) -> bool:
        """Whether it has shown that it takes a changed file without a restart."""
        return bool(self._digests or self._last_reload)

    @property
    def are_current(self) -> bool:
        server = self._server
        if self._digests:
            return config_digest(server) in self._digests
        status, now = server.node.machine.stat(server.path(ENCRYPTION_CONFIG)), server.clock.now()
        if status is None:
            return False
        if self._last_reload and (self._last_reload > status.st_ctime or now - status.st_ctime > _RELOAD_TIME):
            return True
        if server.node.distribution == RKE2:
            processes, changed = static_pod_processes(server.node, [API_SERVER]), status.st_ctime
        else:  # k3s writes the file as it starts, with the date that it has in the datastore.
            processes, changed = list(filter(None, [Process.find(server.service.state().pid)])), status.st_mtime
        return bool(processes) and all(now - process.age() > changed for process in processes)
