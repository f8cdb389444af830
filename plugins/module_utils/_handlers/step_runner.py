"""Carry out the steps that a plan asks of a node. Each looks at the real state first, so each can run twice.

A node compiles all that it imports at every task, so each step's code is imported where it is needed.
"""

from __future__ import annotations

import dataclasses
import typing as t

from .._clock import Clock, Timeouts
from .._errors import InputError, NotInstalledError, RefusedError
from .._node.find_k3s_service import Node, discover
from .._node.machine import Machine
from .._steps.join import (
    CompareNodePassword,
    FetchBinary,
    JoinNode,
    ReadNodePasswordHashes,
    ResumeServerJoin,
    SurveyForJoin,
)
from .._steps.restore import InspectSnapshot, InstallService, ReadAllTokens, SurveyForRestore
from .._steps.rotate import RestartWithNewToken, RewriteServerToken, RotateDatastoreToken, UpdateAgentToken
from .._steps.shared import (
    CountOldPods,
    ListNodesAndMembers,
    ListOldPods,
    ReadSecrets,
    ReconnectAgent,
    RecordTokensInKeyring,
    ReleaseClusterLock,
    RestartOldPods,
    SaveSnapshot,
    SurveyHost,
    TakeClusterLock,
    VerifyServerToken,
    WaitForAgent,
)
from .._steps.step import RESTORING, REVOKING, Step
from .outcome import Outcome

if t.TYPE_CHECKING:
    from .._server.server import Server


@dataclasses.dataclass
class StepRunner:
    """One run's steps on one node."""

    machine: Machine
    service: str | None
    clock: Clock
    timeouts: Timeouts
    passwords: t.Mapping[str, str] = dataclasses.field(default_factory=dict, repr=False)
    transfer_folder: str | None = None  # A folder for files that go to or come from the controller.

    def run(self, run: str, planned: t.Iterable[Step]) -> Outcome:
        outcomes = [self._on_any_host(step) or self._on_node(run, step) for step in planned]
        return Outcome.of(outcomes, "; ".join(outcome.message for outcome in outcomes))

    def _node(self) -> Node:
        return discover(self.machine, self.service)  # Anew, since the step before may have changed its files.

    def _on_any_host(self, step: Step) -> Outcome | None:
        if isinstance(step, SurveyHost):
            from .survey import describe, survey

            try:
                facts = survey(self._node(), self.clock)
            except NotInstalledError:
                return Outcome(False, "neither k3s nor RKE2", answer={"installed": False})
            return Outcome(False, describe(facts), answer=facts)
        if isinstance(step, (SurveyForRestore, InspectSnapshot, ReadAllTokens, InstallService)):
            from .restore.survey_host import visit

            return visit(step, self.machine, self.service, self.clock)
        if isinstance(step, (SurveyForJoin, CompareNodePassword, FetchBinary)):
            from .join.survey_host import answer

            return answer(step, self.machine, self.service, self.clock, self.transfer_folder)
        if isinstance(step, (JoinNode, ResumeServerJoin)):
            from .join.join_node import NodeJoin

            joining = NodeJoin(self.machine, self.service, self.clock, self.timeouts)
            if isinstance(step, ResumeServerJoin):
                return joining.resume(step)
            return joining.join(step, self.passwords, transfer_folder=self.transfer_folder)
        return None

    def _on_node(self, run: str, step: Step) -> Outcome:
        node = self._node()
        if isinstance(step, (UpdateAgentToken, ReconnectAgent, WaitForAgent)) != (node.role == "agent"):
            raise InputError(f"The step {step.name} is not for a k3s {node.role}", "Let the plan choose the steps.")
        if isinstance(step, UpdateAgentToken):
            from .rotate.update_agent import update_agent

            password = self.passwords[step.token]
            return update_agent(node, password, self.clock, self.timeouts, stale=step.stale, restart=step.restart)
        if isinstance(step, ReconnectAgent):
            from .shared.reconnect_agent import bring_back

            return bring_back(node, step, self.passwords, self.clock, self.timeouts)
        if isinstance(step, WaitForAgent):
            from .shared.reconnect_agent import await_agent

            return await_agent(node, step, self.clock, self.timeouts)
        from .._server.server import Server
        from .shared import lock_and_keyring

        server = Server(node, self.clock)
        if isinstance(step, ReadSecrets):
            return lock_and_keyring.reveal(server, step)
        if isinstance(step, ReadNodePasswordHashes):
            hashes = {name: found for name in step.nodes if (found := server.nodes.password_hash(name))}
            return Outcome(False, "read", answer={"by_node": hashes})
        if isinstance(step, (CountOldPods, ListOldPods)):
            from .pods.find_old_pods import count_old_pods, name_old_pods

            return (count_old_pods if isinstance(step, CountOldPods) else name_old_pods)(server, step.restored)
        with server.lock.alone(self.timeouts.timeout):
            if isinstance(step, TakeClusterLock):
                return lock_and_keyring.lock(server, step)
            if isinstance(step, ReleaseClusterLock):
                return lock_and_keyring.unlock(server, run)
            if not server.lock.is_held_by(run):
                server.lock.check_free([run])
                raise RefusedError("This run no longer holds the cluster lock", "Run again.")
            if isinstance(step, RecordTokensInKeyring):
                return lock_and_keyring.record(server, step, self.passwords)
            return self._under_lock(server, step)

    def _under_lock(self, server: Server, step: Step) -> Outcome:
        if isinstance(step, SaveSnapshot) and step.upload:
            from .shared.snapshots import upload

            return upload(server, step, step.upload)
        if isinstance(step, SaveSnapshot):
            from .._server.save_snapshot import take_snapshot

            name = step.snapshot["name"]
            directory = take_snapshot(server, name, server.accepted_as_server() or "")
            server.keyring.note_snapshot(step.token, step.snapshot)
            return Outcome(True, f"saved {directory}/{name}*, which opens with {step.token}")
        if isinstance(step, RotateDatastoreToken):
            from .rotate.datastore_token import put_token

            return put_token(server, step)
        if isinstance(step, RewriteServerToken):
            from .rotate.rewrite_server_token import rewrite_server

            return rewrite_server(server, step)
        if isinstance(step, RestartWithNewToken):
            from .rotate.restart_with_token import restart_server

            return restart_server(server, step, self.timeouts)
        if isinstance(step, (VerifyServerToken, ListNodesAndMembers)):
            from .shared.verify_server import count, finish

            return finish(server, step) if isinstance(step, VerifyServerToken) else count(server)
        if isinstance(step, RestartOldPods):
            from .pods.restart_old_pods import restart_old_pods

            return restart_old_pods(server, step.restored, self.timeouts.timeout)
        if isinstance(step, RESTORING):
            from .restore.finish_restore import restore_step

            return restore_step(server, step, self.timeouts, self.transfer_folder)
        if isinstance(step, REVOKING):
            from .revoke.record_revocation import revoke_step

            return revoke_step(server, step, self.passwords, self.timeouts, self.transfer_folder)
        from .join.server_side import host

        return host(server, step, self.passwords)
