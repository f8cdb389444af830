"""Revocations without Ansible, and the credentials that a thief would have copied."""

import contextlib
import shutil
import tempfile
from pathlib import Path

from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.revoke.request import RevokeRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.shared.fleet_request import FleetRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.prepare_revoke import prepare_revoke
from lab.standin import client, pki

from .plan_driver import Driver


class RevokeDriver(Driver):
    def prepare(self, owner, **request):
        return prepare_revoke(self.fleet, RevokeRequest(FleetRequest(), **request), owner)


class StolenCertificates:
    """Copies of client certificates."""

    def __init__(self, cluster, *stems):
        self._cluster, self._folder = cluster, Path(tempfile.mkdtemp(dir=cluster.lab.directory))
        for stem in stems:
            for part in ("crt", "key"):
                shutil.copy(f"{stem}.{part}", self._folder)
        self._names = [Path(stem).name for stem in stems]

    @classmethod
    def of_agent(cls, cluster, agent):
        names = ("kubelet", "kube-proxy", f"{agent.program}-controller")
        stems = [agent.path(f"/var/lib/rancher/{agent.program}/agent/client-{name}") for name in names]
        return cls(cluster, *stems)

    @classmethod
    def of_admin(cls, cluster):
        return cls(cluster, cluster.servers[0].path(f"{cluster.servers[0].server_dir}/tls/client-admin"))

    def statuses(self, servers=None):
        """What the servers' APIs and supervisors answer."""
        return {
            status_at(server, path, pki.files(self._folder / name))
            for server in servers or self._cluster.servers
            for name in self._names
            for path in ("/api/v1/nodes", f"/v1-{server.program}/readyz")
        }


def status_at(server, path, certificate=None, headers=None):
    ca = server.path(f"{server.server_dir}/tls/server-ca.crt").read_bytes()
    url = server.url if path.startswith("/v1-") else f"https://{server.address}:{server.api_port}"
    return client.request(url, client.tls(ca, certificate), "GET", path, None, headers, 10)[0]


def account_token(cluster):
    path = "/api/v1/namespaces/default/serviceaccounts/default/token"
    return cluster.api("POST", path, {"spec": {"expirationSeconds": 3600}})[1]["status"]["token"]


def some_api_answers(cluster):
    """With each server's own admin certificate of the moment."""
    for server in cluster.servers:
        with contextlib.suppress(OSError, ValueError):
            if cluster.api_answers(server):
                return True
    return False


def ca_keys_of(server):
    tls = server.path(f"{server.server_dir}/tls")
    names = ("server-ca", "client-ca", "request-header-ca", "etcd/server-ca", "etcd/peer-ca", "service")
    return {name: (tls / f"{name}.key").read_text() for name in names}
