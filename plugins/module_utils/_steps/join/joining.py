"""Join this host: check, install, configure, start, and undo it if the service does not come up."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import re

from ..._clock import Clock
from ..._cluster.kube.api import Api, Object
from ..._cluster.supervisor import Supervisor
from ..._cluster.transport import Endpoint, cluster_context, split_url, url_of
from ..._distribution import API_PORT, RKE2, Distribution
from ..._errors import ClusterError, K3sTokenError, NodeError
from ..._node.discovery import Node, discover
from ..._node.identity import node_name
from ..._node.machine import Machine
from ..._node.rewrite import Change, set_token
from ..._node.service import manager_for
from ..._plans.join.orders import check_belonging
from ..._plans.join.wishes import Config
from ..._server.server import Server
from ..._server.startup import Start
from ..._tokens.ca import ca_hash
from ..._tokens.formats import Token, k10, k10_bootstrap
from ..outcome import Outcome, Patience
from . import checks, install
from .look import existing_node, find_binary, look
from .seed import is_ready

_DROP_IN = "50-k3stoken.yaml"


@dataclasses.dataclass
class Join:
    machine: Machine
    clock: Clock
    distribution: Distribution
    role: str
    url: str
    token: Token
    config: Config = dataclasses.field(repr=False)
    source: install.Source
    patience: Patience
    service: str | None = None
    wait_ready: bool = True
    allow_unverified_ca: bool = False

    def run(self, *, check: bool = False) -> Outcome:
        checks.check_token_form(self.token, self.role, allow_unverified_ca=self.allow_unverified_ca)
        ca = checks.trusted_ca(self.url, self.token, self.distribution)
        facts, node = look(self.machine, self.service, self.config), existing_node(self.machine, self.service)
        check_belonging(facts, self.role, ca_hash(ca))
        if node and facts["running"] and facts["ca_hash"] and (self.role == "server" or self._own_node(node, ca)):
            return Outcome(False, f"{facts['node_name']} has joined")
        checks.prove(Supervisor(self.url, ca, self.distribution), self.token, self.role, self.clock)
        before = node.token.token.fingerprint if node and node.token else "none"
        changes = [Change(self._drop_in(node), before, self.token.fingerprint, False)]
        if check:
            return Outcome(True, f"{facts['node_name']} would join as {self.role}", changes)
        config = {**self.config, **({"node-name": facts["node_name"]} if "node-name" in self.config else {})}
        with contextlib.ExitStack() as undo:
            node = self._configure(node or self._install(undo), config, ca_hash(ca), undo)
            self._start(node, undo)
            undo.pop_all()
        self._await_ready(node, ca)
        return Outcome(True, f"{node_name(node)} joined as {self.role}", changes)

    def _drop_in(self, node: Node | None) -> str:
        return f"{node.configuration.config_file if node else self.distribution.config_file}.d/{_DROP_IN}"

    def _install(self, undo: contextlib.ExitStack) -> Node:
        machine, distribution = self.machine, self.distribution
        if not find_binary(machine, distribution, None):
            install.install_binary(machine, distribution, self.role, self.source)
        binary = find_binary(machine, distribution, None)
        if not binary:
            raise NodeError(f"The install script left no {distribution.name} binary", "Check its URL.")
        name = install.service_name(distribution, self.role)
        if not existing_node(machine, name):
            install.install_service(machine, distribution, self.role, binary)
        node = discover(machine, name)
        undo.callback(self._uninstall, node)
        return node

    def _uninstall(self, node: Node) -> None:
        manager_for(node).set_enabled(False)
        # RKE2's own units stay, and so does the service of a node that got as far as a certificate.
        if node.service.path.startswith("/etc/") and not self.machine.exists(
            f"{node.data_dir}/agent/client-kubelet.crt"
        ):
            self.machine.remove(node.service.path)
            manager_for(node).reload()

    def _configure(self, node: Node, config: Config, digest: str, undo: contextlib.ExitStack) -> Node:
        machine, path, secret = self.machine, self._drop_in(node), self.token.secret
        user = "server" if self.role == "server" else "node"
        ours = {
            "server": self.url,
            "token": k10_bootstrap(digest, secret) if self.token.id else k10(digest, secret, user),
        }
        # k3s dies if a flag and a file give one setting in two spellings, so another's token is rewritten in place.
        own_token = node.token if node.token and node.token.origin != "data-dir" and node.token.path != path else None
        if own_token:
            del ours["token"]
        if any(given.origin == "flag" for given in node.configuration.every("server")):
            del ours["server"]
        for each in filter(None, [path, own_token and own_token.path]):
            content = machine.read(each)
            undo.callback(*((machine.remove, each) if content is None else (machine.write, each, content)))
        machine.write(path, _as_yaml({**ours, **config}).encode())
        node = discover(machine, node.service.name)
        set_token(node, secret)
        return discover(machine, node.service.name)

    def _start(self, node: Node, undo: contextlib.ExitStack) -> None:
        service = manager_for(node)
        service.set_enabled(True)
        undo.callback(service.stop)
        secrets = [
            self.token.secret,
            *(str(self.config[key]) for key in ("agent-token", "datastore-endpoint") if key in self.config),
        ]
        certificate = f"{node.data_dir}/agent/client-kubelet.crt"
        issued_before = self.machine.read(certificate)

        def trouble() -> str | None:
            if self.role == "agent":  # Under OpenRC, a process that runs has not always joined.
                return "it has got no certificate" if self.machine.read(certificate) == issued_before else None
            if not self.machine.exists(f"{node.server_dir}/token"):
                return "it has not got the cluster's data"
            server = Server(node, self.clock)
            return server.unhealthy(server.passwd().get("node"))

        Start(node, self.clock, secrets).await_steady(trouble, self.patience)

    def _await_ready(self, node: Node, ca: bytes) -> None:
        if not self.wait_ready or node.enabled("disable-agent"):
            return
        for __ in self.clock.poll(self.patience.timeout, interval=0.5):
            with contextlib.suppress(K3sTokenError):
                if is_ready(self._own_node(node, ca)):
                    return
        raise ClusterError(
            f"{node_name(node)} has joined and runs, but its Node is not Ready after {self.patience.timeout:g} s",
            "See `kubectl describe node`. If the network plugin comes later, turn wait_ready off.",
        )

    def _own_node(self, node: Node, ca: bytes) -> Object | None:
        if self.role == "server" and (server := Server(node, self.clock)).runs_apiserver:
            return server.api.find(f"/api/v1/nodes/{node_name(node)}")
        certificate, key = (
            self.machine.locate(f"{node.data_dir}/agent/client-kubelet.{part}") for part in ("crt", "key")
        )
        url = url_of(str(split_url(self.url).hostname), API_PORT) if self.distribution == RKE2 else self.url
        api = Api(Endpoint(url, cluster_context(ca, (certificate, key))), self.clock)
        return api.find(f"/api/v1/nodes/{node_name(node)}", 401, 403)


def _as_yaml(config: Config) -> str:
    """In JSON's quoting, which is YAML's too."""
    lines = (f"{key}: {json.dumps(value, ensure_ascii=False)}\n" for key, value in config.items())
    return re.sub(
        "[\x7f-\x9f\u2028\u2029\ud800-\udfff\ufeff\ufffe\uffff]",
        lambda match: f"\\u{ord(match[0]):04x}",
        "".join(lines),
    )
