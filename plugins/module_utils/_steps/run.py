"""Carry out the steps that a plan asks of a node. Each looks at the real state first, so each can run twice.

A node compiles all that it imports at every task, so each step's code is imported where it is needed.
"""

from __future__ import annotations

import dataclasses
import typing as t

from .._clock import Clock, Patience
from .._errors import InputError, NotInstalledError, RefusedError
from .._facts import steps
from .._node.discovery import Node, discover
from .._node.machine import Machine
from .outcome import Outcome

if t.TYPE_CHECKING:
    from .._server.server import Server


@dataclasses.dataclass
class Steps:
    """One run's steps on one node."""

    machine: Machine
    service: str | None
    clock: Clock
    patience: Patience
    passwords: t.Mapping[str, str] = dataclasses.field(default_factory=dict, repr=False)
    exchange: str | None = None  # A folder for files that go to or come from the controller.

    def run(self, run: str, planned: t.Iterable[steps.Step]) -> Outcome:
        outcomes = [self._on_any_host(step) or self._on_node(run, step) for step in planned]
        return Outcome.of(outcomes, "; ".join(outcome.message for outcome in outcomes))

    def _node(self) -> Node:
        return discover(self.machine, self.service)  # Anew, since the step before may have changed its files.

    def _on_any_host(self, step: steps.Step) -> Outcome | None:
        if isinstance(step, steps.Survey):
            from .survey import describe, survey

            try:
                facts = survey(self._node(), self.clock)
            except NotInstalledError:
                return Outcome(False, "neither k3s nor RKE2", answer={"installed": False})
            return Outcome(False, describe(facts), answer=facts)
        if isinstance(step, (steps.Assess, steps.Inspect, steps.Disclose, steps.Prepare)):
            from .restore.site import visit

            return visit(step, self.machine, self.service, self.clock)
        if isinstance(step, (steps.Look, steps.Match, steps.Lend)):
            from .join.look import answer

            return answer(step, self.machine, self.service, self.clock, self.exchange)
        if isinstance(step, (steps.Join, steps.Resume)):
            from .join.joining import Joining

            joining = Joining(self.machine, self.service, self.clock, self.patience)
            if isinstance(step, steps.Resume):
                return joining.resume(step)
            return joining.join(step, self.passwords, exchange=self.exchange)
        return None

    def _on_node(self, run: str, step: steps.Step) -> Outcome:
        node = self._node()
        if isinstance(step, (steps.Agent, steps.Return, steps.AwaitAgent)) != (node.role == "agent"):
            raise InputError(f"The step {step.name} is not for a k3s {node.role}", "Let the plan choose the steps.")
        if isinstance(step, steps.Agent):
            from .agent import update_agent

            password = self.passwords[step.token]
            return update_agent(node, password, self.clock, self.patience, stale=step.stale, restart=step.restart)
        if isinstance(step, steps.Return):
            from .returning import bring_back

            return bring_back(node, step, self.passwords, self.clock, self.patience)
        if isinstance(step, steps.AwaitAgent):
            from .returning import await_agent

            return await_agent(node, step, self.clock, self.patience)
        from .._server.server import Server
        from . import bookkeeping

        server = Server(node, self.clock)
        if isinstance(step, steps.Reveal):
            return bookkeeping.reveal(server, step)
        if isinstance(step, steps.ReadHashes):
            hashes = {name: found for name in step.nodes if (found := server.nodes.password_hash(name))}
            return Outcome(False, "read", answer={"by_node": hashes})
        if isinstance(step, (steps.CountOldPods, steps.NameOldPods)):
            from .pods.old_pods import count_old_pods, name_old_pods

            return (count_old_pods if isinstance(step, steps.CountOldPods) else name_old_pods)(server, step.restored)
        with server.lock.alone(self.patience.timeout):
            if isinstance(step, steps.Lock):
                return bookkeeping.lock(server, step)
            if isinstance(step, steps.Unlock):
                return bookkeeping.unlock(server, run)
            if not server.lock.is_held_by(run):
                server.lock.check_free([run])
                raise RefusedError("This run no longer holds the cluster lock", "Run again.")
            if isinstance(step, steps.Record):
                return bookkeeping.record(server, step, self.passwords)
            return self._under_lock(server, step)

    def _under_lock(self, server: Server, step: steps.Step) -> Outcome:
        if isinstance(step, steps.Save) and step.upload:
            from .upload import upload

            return upload(server, step, step.upload)
        if isinstance(step, steps.Save):
            from .._server.snapshotting import take_snapshot

            name = step.snapshot["name"]
            directory = take_snapshot(server, name, server.accepted_as_server() or "")
            server.keyring.note_snapshot(step.token, step.snapshot)
            return Outcome(True, f"saved {directory}/{name}*, which opens with {step.token}")
        if isinstance(step, steps.Put):
            from .put import put_token

            return put_token(server, step)
        if isinstance(step, steps.Rewrite):
            from .rewrite import rewrite_server

            return rewrite_server(server, step)
        if isinstance(step, steps.Restart):
            from .restart import restart_server

            return restart_server(server, step, self.patience)
        if isinstance(step, (steps.Finish, steps.Count)):
            from .verify import count, finish

            return finish(server, step) if isinstance(step, steps.Finish) else count(server)
        if isinstance(step, steps.RestartOldPods):
            from .pods.restart import restart_old_pods

            return restart_old_pods(server, step.restored, self.patience.timeout)
        if isinstance(step, steps.RESTORING):
            from .restore.run import restore_step

            return restore_step(server, step, self.patience, self.exchange)
        if isinstance(step, steps.REVOKING):
            from .revoke.run import revoke_step

            return revoke_step(server, step, self.passwords, self.patience, self.exchange)
        from .join.hosting import host

        return host(server, step, self.passwords)
