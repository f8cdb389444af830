"""Take a server whose join failed out of the cluster again.

It may already vote, and as the second member it is half of the quorum. So it stops only once it is no member.
"""

from __future__ import annotations

import contextlib

from ..._clock import Timeouts
from ..._cluster.etcd_members import is_on_this_host, remove_member
from ..._cluster.nodes import Nodes
from ..._cluster.supervisor_client import Supervisor
from ..._distribution import K3S
from ..._errors import ClusterError, NodeError
from ..._facts.survey import Member
from ..._node.node_identity import node_name
from ..._server.k3s_server import Server
from ..._server.stop_server import stop_server
from .find_own_node import api_url
from .survey_host import node_password_matches
from .undo_log import UndoLog
from .write_config import as_yaml

_HOLD_AFTER = 15.0
_SHORTEST_TIMEOUT = 120.0
_ROLES_BESIDE_ETCD = ("apiserver", "controller-manager", "scheduler")


class FailedServerRemoval:
    def __init__(self, server: Server, undo_log: UndoLog, timeouts: Timeouts) -> None:
        self._server = server
        self._node = server.node
        self._undo_log = undo_log
        self._state = undo_log.state
        self._timeout = max(timeouts.timeout, _SHORTEST_TIMEOUT)  # A short timeout must not cost the way back.
        self._hold_file = f"{self._node.configuration.config_file}.d/zz-k3stoken-leaving.yaml"

    def run(self) -> str:
        """Returns what became of the cluster. Raises, with the service left running, where that is safer."""
        if self._state["had_member"]:
            self._undo_log.close()
            raise NodeError(
                "This server had etcd data before this run, so it was left running with it",
                "Fix the cause. To join it afresh, uninstall it and run again with k3stoken_replace_nodes.",
            )
        if not self._server.read("tls/client-admin.crt"):
            stop_server(self._server, self._timeout)
        if not self._server.read("tls/client-admin.crt"):
            return "It had not reached the cluster, and was stopped."
        if self._state["members_before"]:
            self._leave_etcd()
        stop_server(self._server, self._timeout)
        return self._forget_node()

    def _leave_etcd(self) -> None:
        server, stopped, held, problem = self._server, False, False, ""
        is_needed = len(self._state["members_before"]) == 1
        failing = server.service.state().state != "active"
        for spent in server.clock.poll(self._timeout, interval=0.5):
            # Each start of a server that keeps dying is too short for etcd to agree on anything.
            if failing and not held and server.has_member and (is_needed or spent > _HOLD_AFTER):
                self._hold()
                held, stopped = True, False
            try:
                failing = False
                if not self._remove_own_members():
                    if stopped:
                        return
                    server.service.stop()  # Then look once more: at each start, k3s adds itself again.
                    stopped = True
            except ClusterError as error:
                failing, problem = not stopped or spent > _HOLD_AFTER, error.cause
        raise self._stuck(problem, held)

    def _hold(self) -> None:
        """Run nothing but etcd, so that what killed the server cannot do so again. RKE2's etcd needs the kubelet."""
        roles = [*_ROLES_BESIDE_ETCD, *(["agent"] if self._node.distribution == K3S else [])]
        self._undo_log.write(self._hold_file, as_yaml({f"disable-{role}": ["true"] for role in roles}), 0o644)
        self._server.service.restart()

    def _remove_own_members(self) -> bool:
        """Returns whether there were any."""
        server, token = self._server, self._node.token
        supervisor = Supervisor(self._state["url"], server.ca, self._node.distribution, timeout=5)
        members, context = supervisor.members(token.token.secret if token else ""), server.etcd_context()
        own = list(filter(self._is_own, members))
        for member in own:
            if context:
                remove_member(member, members, context)
        return bool(own)

    def _is_own(self, member: Member) -> bool:
        """A member has no name until it has started, and a removed one's name is gone from the disk."""
        if member["id"] in self._state["members_before"]:
            return False
        return member["name"] == self._server.member_name or is_on_this_host(member)

    def _forget_node(self) -> str:
        """Also waits for the API, which may have been down while etcd had no quorum."""
        node, name, problem = self._node, node_name(self._node), ""
        nodes = Nodes(self._server.api_at(api_url(self._state["url"], node.distribution)), node.distribution)
        for __ in self._server.clock.poll(self._timeout, interval=0.5):
            try:
                known = nodes.password_hash(name)
                if known is None or node_password_matches(node.machine, known):  # Or the name is another host's.
                    nodes.delete(name)
            except ClusterError as error:
                problem = error.cause
            else:
                return "This server was taken out again, and the cluster is as it was."
        return (
            f"This server was taken out again, but the API did not answer ({problem}). "
            f"Once it does, run: kubectl delete node --ignore-not-found {name}"
        )

    def _stuck(self, problem: str, held: bool) -> NodeError:
        node, program = self._node, self._node.distribution.name
        with contextlib.suppress(NodeError):
            if not self._server.service.state().pid and self._server.has_member:
                self._server.service.restart()
        how = f" with nothing but etcd ({self._hold_file})" if held else ""
        return NodeError(
            f"This server could not be taken out of etcd ({problem}), so it was left running{how}. Do not stop it",
            f"Let it reach {self._state['url']} and etcd's ports 2379 and 2380, then run join again, which takes it "
            f"out. If the API stays down: stop {node.service.name} here; on the first server stop the service, run "
            f"`{program} server --cluster-reset` with the service's own flags, and start it. That keeps the data and "
            "makes it the only member. Then run join again.",
        )
