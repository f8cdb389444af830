"""Join this host: check, install, configure, start, and undo it all if the service does not come up."""

from __future__ import annotations

import contextlib
import dataclasses
import typing as t

from ..._clock import Clock, Patience
from ..._cluster.supervisor import Supervisor
from ..._distribution import DISTRIBUTIONS, K3S
from ..._errors import ClusterError, K3sTokenError, NodeError
from ..._facts.joining import DROP_IN, JOIN_TOKEN_PREFIX, HostFacts
from ..._facts.steps import Join, Resume
from ..._facts.survey import Member
from ..._node.discovery import Node, discover
from ..._node.identity import node_name
from ..._node.machine import Machine
from ..._node.rewrite import Change
from ..._node.service import manager_for
from ..._node.static_pods import KUBE_PROXY, end_static_pods
from ..._plans.join.wishes import check_belonging
from ..._server.lock import one_step_at_a_time
from ..._server.notes import note_revocation
from ..._server.server import Server
from ..._server.setup import ServerSetup
from ..._server.startup import Start, awaiting_certificate
from ..._tokens.ca import ca_hash
from ..._tokens.formats import Token
from ..outcome import Outcome
from . import checks, install
from .configure import configure
from .footprint import Footprint
from .look import existing_node, find_binary, look
from .reaching import certificate_in_the_way, own_node
from .retreat import Retreat


@dataclasses.dataclass
class Joining:
    machine: Machine
    service: str | None
    clock: Clock
    patience: Patience

    def join(
        self, step: Join, secrets: t.Mapping[str, str], *, check: bool = False, exchange: str | None = None
    ) -> Outcome:
        kind = "bootstrap" if step.token.startswith(JOIN_TOKEN_PREFIX) else "password"
        token, distribution = Token(kind, secrets[step.token], step.ca_hash), DISTRIBUTIONS[step.distribution]
        with self._alone():
            footprint = Footprint.left_on(self.machine)
            if footprint and check:
                return Outcome(True, "a join that was cut short would be finished or undone")
            if footprint and footprint.journal["started"]:
                return self._resume(footprint, step.wait_ready)
            if footprint:
                footprint.take_back(None)
            ca = checks.trusted_ca(step.url, token, distribution)
            token, supervisor = token._replace(ca_hash=ca_hash(ca)), Supervisor(step.url, ca, distribution)
            node = existing_node(self.machine, self.service)
            facts = look(self.machine, node, step.config.get("node-name", [None])[-1])
            check_belonging(facts, step.role, token.ca_hash)
            name, runs = facts["node_name"], facts["running"] and facts["ca_hash"]
            if node and runs and (step.role == "server" or own_node(node, step.url, self.clock)):
                return Outcome(False, f"{name} has joined")
            checks.prove(supervisor, token, step.role, self.clock)
            members = self._members(step, supervisor, token, facts)
            config_file = node.configuration.config_file if node else distribution.config_file
            before = node.token.token.fingerprint if node and node.token else "none"
            changes = [Change(f"{config_file}.d/{DROP_IN}", before, token.fingerprint, False)]
            if check:
                return Outcome(True, f"{name} would join as {step.role}", changes)
            if len(members) == 1 and step.snapshot:
                supervisor.save_snapshot(token.secret, "k3stoken-before-join", None)
            if "node-name" in step.config:
                step = dataclasses.replace(step, config={**step.config, "node-name": [name]})
            service = node.service.name if node else install.service_name(distribution, step.role)
            footprint = Footprint.begin(self.machine, step.role, service, step.url)
            try:
                node = configure(node or self._install(step, footprint, exchange), step, token, secrets, footprint)
                if certificate := certificate_in_the_way(node, step.url, self.clock):
                    footprint.touch(certificate)
                    self.machine.remove(certificate)
                had_member = any(member["name"] == facts["member"] for member in members)
                footprint.note_start(node, had_member, [member["id"] for member in members])
                if step.revocation:  # From here on, what is in its folder goes if the join fails.
                    note_revocation(Server(node, self.clock), step.revocation, step.revocation["stage"])
                manager_for(node).set_enabled(True)
            except (K3sTokenError, OSError):
                footprint.take_back(node)
                raise
            hidden = [token.secret, *secrets.values()]
            return dataclasses.replace(self._start(node, footprint, hidden, step.wait_ready), changes=changes)

    def resume(self, step: Resume) -> Outcome:
        with self._alone():
            footprint = Footprint.left_on(self.machine)
            if footprint:
                return self._resume(footprint, step.wait_ready)
            # The killed run's own step went on to its end.
            node = existing_node(self.machine, self.service)
            if node and manager_for(node).state().state == "active":
                return Outcome(False, f"{node_name(node)} has joined")
            raise NodeError("The join that was cut short failed, and this server was taken out again", "Run again.")

    def _alone(self) -> t.ContextManager[None]:
        """A killed run may have left its step going, which can take as long to undo a join as to try it."""
        return one_step_at_a_time(self.machine, "/", self.clock, 4 * self.patience.timeout)

    def _members(self, step: Join, supervisor: Supervisor, token: Token, facts: HostFacts) -> list[Member]:
        members = supervisor.members(token.secret, if_any=True) if step.role == "server" else []
        checks.check_members(members, facts["node_name"], facts["member"])
        return members

    def _install(self, step: Join, footprint: Footprint, exchange: str | None) -> Node:
        machine, distribution, name = self.machine, DISTRIBUTIONS[step.distribution], footprint.journal["service"]
        if not find_binary(machine, distribution, None):
            if distribution == K3S:  # Its script writes this one service. RKE2's ships both, as part of the program.
                footprint.touch(install.service_file(machine, distribution, step.role, "")[0])
            install.install_binary(machine, distribution, step.role, step.source, exchange)
        binary = find_binary(machine, distribution, None)
        if not binary:
            raise NodeError(f"The install script left no {distribution.name} binary", "Check its URL.")
        if not existing_node(machine, name):
            footprint.write(*install.service_file(machine, distribution, step.role, binary))
        return discover(machine, name)

    def _resume(self, footprint: Footprint, wait_ready: bool) -> Outcome:
        journal = footprint.journal
        node = existing_node(self.machine, journal["service"]) if journal["started"] else None
        if node is None:
            footprint.take_back(None)
            raise NodeError("A join of this host was cut short, and what it left is now removed", "Run again.")
        if journal["failure"]:
            self._undo(node, footprint, NodeError(journal["failure"], "Mend that, then run again."))
        manager_for(node).set_enabled(True)
        setup = ServerSetup(node).secrets.values()
        hidden = [*setup, *(each.token.secret for each in (node.token, node.agent_token) if each)]
        under_way = manager_for(node).state().state in ("active", "activating")
        return self._start(node, footprint, hidden, wait_ready, under_way=under_way)

    def _start(
        self, node: Node, footprint: Footprint, secrets: list[str], wait_ready: bool, *, under_way: bool = False
    ) -> Outcome:
        url = footprint.journal["url"]
        trouble = awaiting_certificate(node) if node.role == "agent" else lambda: self._server_trouble(node, url)
        waits = wait_ready and not node.enabled("disable-agent")
        try:
            start = Start(node, self.clock, secrets, under_way=under_way)
            # While a member is down, the cluster may be too. So one that has died gets no second try.
            start.await_steady(trouble, self.patience, lambda: not Server(node, self.clock).has_member)
            ready = not waits or start.await_more(lambda: self._is_ready(node, url), self.patience)
        except K3sTokenError as error:
            self._undo(node, footprint, error)
        footprint.close()
        if not ready:
            raise ClusterError(
                f"{node_name(node)} has joined and runs, but its Node is not Ready after {self.patience.timeout:g} s",
                "See `kubectl describe node`. If the network plugin comes later, turn wait_ready off.",
            )
        return Outcome(True, f"{node_name(node)} joined as {node.role}")

    def _server_trouble(self, node: Node, url: str) -> str | None:
        if not self.machine.exists(f"{node.server_dir}/token"):
            return "it has not got the cluster's data"
        server = Server(node, self.clock)
        trouble = server.unhealthy(server.passwd().get("node"))
        if trouble or node.enabled("disable-agent"):
            return trouble
        return None if own_node(node, url, self.clock) else "its kubelet has registered no Node"

    def _is_ready(self, node: Node, url: str) -> bool:
        with contextlib.suppress(K3sTokenError):
            found = own_node(node, url, self.clock)
            return found is not None and found["ready"]
        return False

    def _undo(self, node: Node, footprint: Footprint, failure: K3sTokenError) -> t.NoReturn:
        outcome = ""
        if node.role == "server":
            footprint.journal["failure"] = failure.cause
            footprint.save()
            try:
                outcome = Retreat(Server(node, self.clock), footprint, self.patience).run() + "\n"
            except K3sTokenError as stuck:
                raise NodeError(f"{failure.cause}.\n{stuck.cause}", stuck.next_step) from None
        else:
            manager_for(node).stop()
        if not footprint.had_static_pods:
            end_static_pods(node, [KUBE_PROXY], self.clock)
        footprint.take_back(node)
        raise NodeError(failure.cause, outcome + failure.next_step) from None
