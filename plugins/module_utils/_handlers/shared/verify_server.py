"""Whether a server is on the wanted passwords and fit to serve, and who is in its cluster."""

from __future__ import annotations

from ..._cluster.supervisor_client import Verdict
from ..._errors import ClusterError, NodeError
from ..._facts.survey import Membership
from ..._server.k3s_server import Server
from ..._steps.shared_steps import ListNodesAndMembers, VerifyServerToken
from ..._tokens.token_formats import fingerprint, password_token
from ..step_context import StepContext
from ..step_outcome import Outcome

_RECOVERY_TIMEOUT = 30.0


class TokenCheck:
    """Whether a server takes the wanted passwords, and only those, and is fit to serve."""

    def __init__(self, server: Server, token: str, node_token: str, *, wait_ready: bool = True) -> None:
        self._server = server
        self._await_ready = wait_ready
        self._proven_pid = 0
        self.password = server.password(token)
        self._node_password = server.password(node_token)
        self._replaced = {server.passwd().get("server", self.password)} - {self.password}

    def refusal(self) -> str | None:
        # A process reads its passwords once, and each probe costs it a scrypt.
        pid = self._server.service.state().pid
        if pid and pid == self._proven_pid:
            return None
        supervisor = self._server.supervisor
        try:
            if supervisor.probe_server(self.password) is not Verdict.ACCEPTED:
                return f"it does not accept the token {fingerprint(self.password)}"
            if any(supervisor.probe_server(old) is Verdict.ACCEPTED for old in self._replaced):
                return "it still accepts the old token"
            if supervisor.probe_node(password_token(self._node_password)) is not Verdict.ACCEPTED:
                return f"it does not accept {fingerprint(self._node_password)} from agents"
        except ClusterError as error:
            return error.cause
        self._proven_pid = pid
        return None

    def trouble(self) -> str | None:
        return self.refusal() or (self._server.unhealthy(self._node_password) if self._await_ready else None)


def verify_server_token(context: StepContext, step: VerifyServerToken) -> Outcome:
    server = context.server
    check = TokenCheck(server, step.token, step.node_token)
    trouble = None
    for __ in server.clock.poll(_RECOVERY_TIMEOUT, interval=1):
        trouble = check.trouble()
        if trouble is None:
            return Outcome(server.keyring.save(step.keyring, {}), f"healthy on {step.token}")
    raise NodeError(f"This server has failed since it was checked: {trouble}", "Run again.")


def list_nodes_and_members(context: StepContext, step: ListNodesAndMembers) -> Outcome:
    server = context.server
    problem = ""
    for __ in server.clock.poll(_RECOVERY_TIMEOUT, interval=1):
        try:
            members = server.supervisor.members(server.passwd().get("server", ""), if_any=True)
            membership = Membership(nodes=server.nodes.all(), members=members)
        except ClusterError as error:
            problem = error.cause
        else:
            return Outcome(False, f"the cluster has {len(membership['nodes'])} Node(s)", answer=membership)
    raise ClusterError(f"The cluster did not say which Nodes it has: {problem}", "Run again.")
