"""What a server reports of itself and of the cluster, for the nodes that would join."""

from __future__ import annotations

from ..._cluster.kube.api import SECRETS
from ..._errors import ClusterError
from ..._facts.join_facts import JOIN_TOKEN_PREFIX, ClusterFacts, ExistingServerFacts
from ..._facts.survey import NodeFacts
from ..._node.node_identity import node_name
from ..._node.service_manager import version_of
from ..._server.checkpoint_files import read_checkpoints
from ..._server.k3s_server import Server
from ..._server.settings_to_inherit import ServerSetup
from ..._tokens.bootstrap_tokens import NAME_LABEL
from ..._tokens.token_formats import fingerprint, password_token
from ..._urls import split_url, url_of


def existing_server_facts(server: Server) -> ExistingServerFacts:
    passwd = server.passwd()
    password, node_password = passwd.get("server", ""), passwd.get("node", "")
    facts: ExistingServerFacts = {
        "distribution": server.node.distribution.name,
        "datastore": server.datastore,
        "apiserver": server.runs_apiserver,
        "trouble": server.unhealthy(node_password),
        "token": fingerprint(password),
        "agent_token": fingerprint(node_password) if node_password != password else None,
        "lock": server.lock.read(),
        "generation": server.keyring.facts["generation"],
        "members": [],
        "setup": ServerSetup(server.node).facts,
        "checkpoints": read_checkpoints(server),
        "cluster": None,
    }
    try:
        if not facts["trouble"]:
            facts["members"] = server.supervisor.members(password) if server.datastore in ("etcd", "none") else []
            facts["cluster"] = _cluster(server, node_password) if server.runs_apiserver else None
    except ClusterError as error:
        facts["trouble"] = error.cause
    return facts


def _cluster(server: Server, node_password: str) -> ClusterFacts:
    nodes = server.nodes.all()
    names = server.api.list(SECRETS, lambda each: str(each["metadata"]["labels"][NAME_LABEL]), labelSelector=NAME_LABEL)
    return {
        "version": version_of(server.node.machine, server.node.binary),
        "url": _url(server, nodes, node_password),
        "nodes": nodes,
        "node_passwords": server.nodes.with_passwords(),
        "join_tokens": [name for name in names if name.startswith(JOIN_TOKEN_PREFIX)],
    }


def _url(server: Server, nodes: list[NodeFacts], node_password: str) -> str | None:
    own_name = node_name(server.node)
    address = next((node["address"] for node in nodes if node["name"] == own_name), None)
    address = address or (server.node.setting("node-ip") or "").partition(",")[0]
    if not address:
        known = server.supervisor.apiservers(password_token(node_password))
        address = split_url(f"https://{min(known)}").hostname if known else None
    return url_of(address, server.supervisor_port) if address else None
