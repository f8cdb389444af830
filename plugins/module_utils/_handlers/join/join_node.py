"""Join this host: check, install, configure, start, and undo it all if the service does not come up."""

from __future__ import annotations

import contextlib
import dataclasses
import typing as t

from ..._clock import Clock, Timeouts
from ..._cluster.supervisor_client import Supervisor
from ..._distribution import DISTRIBUTIONS, K3S
from ..._errors import ClusterError, K3sTokenError, NodeError
from ..._facts.join_facts import DROP_IN, JOIN_TOKEN_PREFIX, HostFacts
from ..._facts.survey import Member
from ..._node.files_and_commands import Machine
from ..._node.find_k3s_service import Node, discover
from ..._node.node_identity import node_name
from ..._node.rewrite_token import Change
from ..._node.service_manager import manager_for
from ..._node.static_pods import KUBE_PROXY, end_static_pods
from ..._plans.join.check_request import check_belonging
from ..._server.checkpoint_files import save_revocation
from ..._server.cluster_lock import one_step_at_a_time
from ..._server.k3s_server import Server
from ..._server.settings_to_inherit import ServerSetup
from ..._server.start_service import ServiceStart, awaiting_certificate
from ..._steps.join_steps import JoinNode, ResumeServerJoin
from ..._tokens.ca_hash import ca_hash
from ..._tokens.token_formats import Token
from ..step_context import StepContext
from ..step_outcome import Outcome
from . import install, preflight_checks
from .find_own_node import certificate_in_the_way, own_node
from .remove_failed_server import FailedServerRemoval
from .survey_host import existing_node, find_binary, host_facts
from .undo_log import UndoLog
from .write_config import configure


@dataclasses.dataclass
class NodeJoin:
    machine: Machine
    service: str | None
    clock: Clock
    timeouts: Timeouts

    def join(
        self, step: JoinNode, secrets: t.Mapping[str, str], *, check: bool = False, sent_file: str | None = None
    ) -> Outcome:
        kind = "bootstrap" if step.token.startswith(JOIN_TOKEN_PREFIX) else "password"
        token, distribution = Token(kind, secrets[step.token], step.ca_hash), DISTRIBUTIONS[step.distribution]
        with self._alone():
            undo_log = UndoLog.read_from(self.machine)
            if undo_log and check:
                return Outcome(True, "a join that was cut short would be finished or undone")
            if undo_log and undo_log.state["started"]:
                return self._resume(undo_log, step.wait_ready)
            if undo_log:
                undo_log.undo(None)
            ca = preflight_checks.trusted_ca(step.url, token, distribution)
            token, supervisor = token._replace(ca_hash=ca_hash(ca)), Supervisor(step.url, ca, distribution)
            node = existing_node(self.machine, self.service)
            facts = host_facts(self.machine, node, step.config.get("node-name", [None])[-1])
            check_belonging(facts, step.role, token.ca_hash)
            name, runs = facts["node_name"], facts["running"] and facts["ca_hash"]
            if node and runs and (step.role == "server" or own_node(node, step.url, self.clock)):
                return Outcome(False, f"{name} has joined")
            preflight_checks.prove(supervisor, token, step.role, self.clock)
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
            undo_log = UndoLog.begin(self.machine, step.role, service, step.url)
            try:
                node = configure(node or self._install(step, undo_log, sent_file), step, token, secrets, undo_log)
                if certificate := certificate_in_the_way(node, step.url, self.clock):
                    undo_log.touch(certificate)
                    self.machine.remove(certificate)
                had_member = any(member["name"] == facts["member"] for member in members)
                undo_log.record_start(node, had_member, [member["id"] for member in members])
                if step.revocation:  # From here on, what is in its folder goes if the join fails.
                    save_revocation(Server(node, self.clock), step.revocation, step.revocation["stage"])
                manager_for(node).set_enabled(True)
            except (K3sTokenError, OSError):
                undo_log.undo(node)
                raise
            hidden = [token.secret, *secrets.values()]
            return dataclasses.replace(self._start(node, undo_log, hidden, step.wait_ready), changes=changes)

    def resume(self, step: ResumeServerJoin) -> Outcome:
        with self._alone():
            undo_log = UndoLog.read_from(self.machine)
            if undo_log:
                return self._resume(undo_log, step.wait_ready)
            # The killed run's own step went on to its end.
            node = existing_node(self.machine, self.service)
            if node and manager_for(node).state().state == "active":
                return Outcome(False, f"{node_name(node)} has joined")
            raise NodeError("The join that was cut short failed, and this server was taken out again", "Run again.")

    def _alone(self) -> t.ContextManager[None]:
        """A killed run may have left its step going, which can take as long to undo a join as to try it."""
        return one_step_at_a_time(self.machine, "/", self.clock, 4 * self.timeouts.timeout)

    def _members(self, step: JoinNode, supervisor: Supervisor, token: Token, facts: HostFacts) -> list[Member]:
        members = supervisor.members(token.secret, if_any=True) if step.role == "server" else []
        preflight_checks.check_members(members, facts["node_name"], facts["member"])
        return members

    def _install(self, step: JoinNode, undo_log: UndoLog, sent_file: str | None) -> Node:
        machine, distribution, name = self.machine, DISTRIBUTIONS[step.distribution], undo_log.state["service"]
        if not find_binary(machine, distribution, None):
            if distribution == K3S:  # Its script writes this one service. RKE2's ships both, as part of the program.
                undo_log.touch(install.service_file(machine, distribution, step.role, "")[0])
            install.install_binary(machine, distribution, step.role, step.source, sent_file)
        binary = find_binary(machine, distribution, None)
        if not binary:
            raise NodeError(f"The install script left no {distribution.name} binary", "Check its URL.")
        if not existing_node(machine, name):
            undo_log.write(*install.service_file(machine, distribution, step.role, binary))
        return discover(machine, name)

    def _resume(self, undo_log: UndoLog, wait_ready: bool) -> Outcome:
        state = undo_log.state
        node = existing_node(self.machine, state["service"]) if state["started"] else None
        if node is None:
            undo_log.undo(None)
            raise NodeError("A join of this host was cut short, and what it left is now removed", "Run again.")
        if state["failure"]:
            self._undo(node, undo_log, NodeError(state["failure"], "Fix that, then run again."))
        manager_for(node).set_enabled(True)
        setup = ServerSetup(node).secrets.values()
        hidden = [*setup, *(each.token.secret for each in (node.token, node.agent_token) if each)]
        under_way = manager_for(node).state().state in ("active", "activating")
        return self._start(node, undo_log, hidden, wait_ready, under_way=under_way)

    def _start(
        self, node: Node, undo_log: UndoLog, secrets: list[str], wait_ready: bool, *, under_way: bool = False
    ) -> Outcome:
        url = undo_log.state["url"]
        trouble = awaiting_certificate(node) if node.role == "agent" else lambda: self._server_trouble(node, url)
        waits = wait_ready and not node.enabled("disable-agent")
        try:
            start = ServiceStart(node, self.clock, secrets, under_way=under_way)
            # While a member is down, the cluster may be too. So a member that has died gets no second try.
            start.wait_until_steady(trouble, self.timeouts, lambda: not Server(node, self.clock).has_member)
            ready = not waits or start.wait_for(lambda: self._is_ready(node, url), self.timeouts)
        except K3sTokenError as error:
            self._undo(node, undo_log, error)
        undo_log.close()
        if not ready:
            raise ClusterError(
                f"{node_name(node)} has joined and runs, but its Node is not Ready after {self.timeouts.timeout:g} s",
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

    def _undo(self, node: Node, undo_log: UndoLog, failure: K3sTokenError) -> t.NoReturn:
        outcome = ""
        if node.role == "server":
            undo_log.state["failure"] = failure.cause
            undo_log.save()
            try:
                outcome = FailedServerRemoval(Server(node, self.clock), undo_log, self.timeouts).run() + "\n"
            except K3sTokenError as stuck:
                raise NodeError(f"{failure.cause}.\n{stuck.cause}", stuck.next_step) from None
        else:
            manager_for(node).stop()
        if not undo_log.had_static_pods:
            end_static_pods(node, [KUBE_PROXY], self.clock)
        undo_log.undo(node)
        raise NodeError(failure.cause, outcome + failure.next_step) from None


def join_node(context: StepContext, step: JoinNode) -> Outcome:
    sent_file = context.transferred_file if step.file_to_send else None
    return _node_join(context).join(step, context.secrets, sent_file=sent_file)


def resume_server_join(context: StepContext, step: ResumeServerJoin) -> Outcome:
    return _node_join(context).resume(step)


def _node_join(context: StepContext) -> NodeJoin:
    return NodeJoin(context.machine, context.service, context.clock, context.timeouts)
