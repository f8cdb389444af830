"""The steps that a plan can ask of a node. Each looks at the real state first, so each can run twice."""

from __future__ import annotations

import dataclasses
import typing as t

from .._clock import Clock
from .._errors import InputError, NodeError, RefusedError
from .._facts.survey import Holder, KeyringFacts, Snapshot
from .._node.agent_token import set_agent_token
from .._node.discovery import Node, discover
from .._node.machine import Machine
from .._node.rewrite import Change, set_token
from .._plans.plan import Step
from .._server.server import Server
from .._server.snapshotting import take_snapshot
from .agent import update_agent
from .outcome import Outcome, Patience, describe_changes
from .put import put_token
from .restart import Gate, restart_server

_STEADY_AGAIN_PATIENCE = 30.0


@dataclasses.dataclass
class Steps:
    """One run's steps on one node."""

    machine: Machine
    service: str | None
    clock: Clock
    patience: Patience
    passwords: t.Mapping[str, str] = dataclasses.field(default_factory=dict, repr=False)

    def run(self, run: str, steps: t.Sequence[Step]) -> Outcome:
        outcomes = [self._one(run, each["step"], each["arguments"]) for each in steps]
        return Outcome.of(outcomes, "; ".join(outcome.message for outcome in outcomes))

    def _one(self, run: str, step: str, arguments: t.Mapping[str, t.Any]) -> Outcome:
        node = discover(self.machine, self.service)  # Anew, since the step before may have changed its files.
        if (step == "agent") != (node.role == "agent"):
            raise InputError(f"The step {step} is not for a k3s {node.role}", "Let the plan choose the steps.")
        if step == "agent":
            return self._agent(node, **arguments)
        server = Server(node, self.clock)
        if step == "reveal":
            return Outcome(False, "read", passwords={token: server.password(token) for token in arguments["tokens"]})
        with server.lock.alone(self.patience.timeout):
            if step == "lock":
                return _lock(server, **arguments)
            if step == "unlock":
                return _unlock(server, run)
            if not server.lock.is_held_by(run):
                server.lock.check_free([run])
                raise RefusedError("This run no longer holds the cluster lock", "Run again.")
            if step == "record":
                return _record(server, self.passwords, **arguments)
            if step == "restart":
                return restart_server(server, self.patience, **arguments)
            return _PLAIN_STEPS[step](server, **arguments)

    def _agent(self, node: Node, token: str, stale: list[str], restart: bool) -> Outcome:
        return update_agent(node, self.passwords[token], self.clock, self.patience, stale=stale, restart=restart)


def _lock(server: Server, holder: Holder, seconds: float, replaces: list[str], generation: int) -> Outcome:
    server.lock.check_free([holder["run"], *replaces])
    if server.keyring.facts["generation"] > generation:
        raise RefusedError("Another run changed the cluster after this one had looked at it", "Run again.")
    server.lock.acquire(holder, seconds)
    return Outcome(True, f"locked by run {holder['run']}")


def _unlock(server: Server, run: str) -> Outcome:
    if not server.lock.is_held_by(run):
        return Outcome(False, "not locked by this run")
    server.lock.release()
    return Outcome(True, "unlocked")


def _record(server: Server, passwords: t.Mapping[str, str], keyring: KeyringFacts) -> Outcome:
    changed = server.keyring.save(keyring, {**passwords, **server.passwords()})
    return Outcome(changed, f"{server.keyring.path} holds {len(server.keyring.passwords)} token(s)")


def _snapshot(server: Server, token: str, snapshot: Snapshot) -> Outcome:
    directory = take_snapshot(server, snapshot["name"], server.accepted_as_server() or "")
    server.keyring.note_snapshot(token, snapshot)
    return Outcome(True, f"saved {directory}/{snapshot['name']}*, which opens with {token}")


def _rewrite(server: Server, token: str, agent_token: str | None, stale: list[str]) -> Outcome:
    changes = rewrite_server(server.node, server.passwords(), token, agent_token, stale)
    server.service.reload()
    return Outcome(bool(changes), f"rewrote {describe_changes(changes)}" if changes else f"already on {token}", changes)


def rewrite_server(
    node: Node,
    passwords: t.Mapping[str, str],
    token: str,
    agent_token: str | None,
    stale: list[str],
    *,
    check: bool = False,
) -> list[Change]:
    changes = set_token(node, passwords[token], stale=stale, check=check)
    node = discover(node.machine, node.service.name) if changes else node
    return changes + set_agent_token(node, agent_token and passwords[agent_token], stale=stale, check=check)


def _finish(server: Server, token: str, node_token: str, keyring: KeyringFacts) -> Outcome:
    gate = Gate(server, token, node_token)
    trouble = None
    for __ in server.clock.poll(_STEADY_AGAIN_PATIENCE, interval=1):
        trouble = gate.trouble()
        if trouble is None:
            return Outcome(server.keyring.save(keyring, {}), f"healthy on {token}")
    raise NodeError(f"This server has failed since it was checked: {trouble}", "Run again.")


_PLAIN_STEPS: dict[str, t.Callable[..., Outcome]] = {
    "snapshot": _snapshot,
    "put": put_token,
    "rewrite": _rewrite,
    "finish": _finish,
}
