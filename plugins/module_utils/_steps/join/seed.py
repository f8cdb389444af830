"""The running server that tells new nodes about the cluster."""

from __future__ import annotations

import base64
import typing as t

from ..._cluster.bootstrap_tokens import SECRETS
from ..._cluster.identity import internal_address
from ..._cluster.kube.api import Object
from ..._cluster.transport import split_url, url_of
from ..._errors import RefusedError
from ..._node.identity import node_name
from ..._node.service import version_of
from ..._plans.join.wishes import Config
from ..._server.server import Server
from ..._tokens.bootstrap import NAME_LABEL
from ..._tokens.ca import ca_hash
from ..._tokens.formats import k10, password_token

JOIN_TOKEN_PREFIX = "k3stoken-join-"
# k3s refuses a server that differs in one of these, or the cluster misbehaves.
SHARED_SETTINGS = (
    "cluster-cidr service-cidr cluster-dns cluster-domain cni flannel-backend flannel-ipv6-masq flannel-external-ip "
    "egress-selector-mode embedded-registry supervisor-metrics secrets-encryption secrets-encryption-provider disable "
    "disable-cloud-controller disable-helm-controller disable-network-policy disable-kube-proxy "
    "datastore-cafile datastore-certfile datastore-keyfile"
)


class KnownNode(t.TypedDict):
    exists: bool
    ready: bool
    password_hash: str | None


class ClusterFacts(t.TypedDict):
    distribution: str
    version: str | None
    ca_hash: str
    url: str | None
    datastore: str
    has_agent_token: bool
    settings: Config
    nodes: dict[str, KnownNode]
    join_tokens: list[str]  # The names of those that an earlier run left.
    admin: dict[str, str]  # How k3s_token reaches the API from this server.


def is_ready(node: Object | None) -> bool:
    conditions = (node or {}).get("status", {}).get("conditions", [])
    return any((each["type"], each["status"]) == ("Ready", "True") for each in conditions)


class Seed:
    def __init__(self, server: Server) -> None:
        self._server = server
        self._passwd = server.passwd()
        trouble = server.unhealthy(self._passwd.get("node")) if server.runs_apiserver else "it has no API server"
        if trouble:
            raise RefusedError(f"This server cannot take in nodes: {trouble}", "Mend that first.")
        lock = server.lock.read()
        if lock and not lock["expired"]:
            raise RefusedError(
                f"Run {lock['holder']['run']} is changing this cluster's token", "Wait for it, or finish it."
            )

    def facts(self, names: t.Collection[str]) -> ClusterFacts:
        server, node = self._server, self._server.node

        def brief(item: Object) -> tuple[str, tuple[bool, str | None]]:
            return item["metadata"]["name"], (is_ready(item), internal_address(item))

        nodes = dict(server.api.list("/api/v1/nodes", brief))
        token_names = server.api.list(
            SECRETS, lambda each: str(each["metadata"]["labels"][NAME_LABEL]), labelSelector=NAME_LABEL
        )
        files = {"ca_cert": "server-ca.crt", "client_cert": "client-admin.crt", "client_key": "client-admin.key"}
        return {
            "distribution": node.distribution.name,
            "version": version_of(node.machine, node.binary),
            "ca_hash": ca_hash(server.ca),
            "url": self._url(nodes.get(node_name(node), (False, None))[1]),
            "datastore": server.datastore,
            "has_agent_token": self._passwd.get("node") != self._passwd.get("server"),
            "settings": {
                key: values for key in [*SHARED_SETTINGS.split(), "tls-san"] if (values := node.settings(key))
            },
            "nodes": {
                name: {
                    "exists": name in nodes,
                    "ready": name in nodes and nodes[name][0],
                    "password_hash": self._hash(name),
                }
                for name in names
            },
            "join_tokens": [name for name in token_names if name.startswith(JOIN_TOKEN_PREFIX)],
            "admin": {
                "host": server.api.url,
                **{k: node.machine.locate(server.path(f"tls/{v}")) for k, v in files.items()},
            },
        }

    def secrets(self) -> dict[str, t.Any]:
        node, digest = self._server.node, ca_hash(self._server.ca)
        agent_token = self._passwd["node"] if self._passwd["node"] != self._passwd["server"] else None
        agent_token = agent_token and k10(digest, agent_token, "node")
        inherited = {"agent-token": agent_token, "datastore-endpoint": node.setting("datastore-endpoint")}
        return {
            "server_token": k10(digest, self._passwd["server"]),
            "agent_token": agent_token,
            "server_config": {key: value for key, value in inherited.items() if value},
        }

    def forget(self, names: t.Iterable[str]) -> None:
        """Make room for reinstalled hosts. Whether a Node is Ready is asked again at the last moment."""
        api = self._server.api
        for name in names:
            node = api.find(f"/api/v1/nodes/{name}")
            if is_ready(node):
                raise RefusedError(f"The Node {name} is Ready, so it was not replaced", "Give the host another name.")
            if node:
                api.call("DELETE", f"/api/v1/nodes/{name}", {"preconditions": {"uid": node["metadata"]["uid"]}})
            api.send("DELETE", self._password_secret(name))

    def _password_secret(self, name: str) -> str:
        return f"{SECRETS}/{name}.node-password.{self._server.node.distribution.name}"

    def _hash(self, name: str) -> str | None:
        secret = self._server.api.find(self._password_secret(name))
        return base64.b64decode(secret["data"].get("hash", "")).decode(errors="replace") if secret else None

    def _url(self, address: str | None) -> str | None:
        server = self._server
        address = address or (server.node.setting("node-ip") or "").partition(",")[0]
        if not address:
            known = server.supervisor.apiservers(password_token(self._passwd["node"]))
            address = split_url(f"https://{min(known)}").hostname if known else None
        return url_of(address, server.supervisor_port) if address else None
