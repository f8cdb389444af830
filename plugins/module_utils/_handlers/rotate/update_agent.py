"""Bring one agent to a password."""

from __future__ import annotations

import contextlib
import json
import typing as t

from ..._advised_commands import JobCommand
from ..._clock import Clock, Timeouts
from ..._cluster.supervisor_client import Supervisor, Verdict, fetch_ca
from ..._errors import ClusterError, NodeError, RefusedError, UnreachableError
from ..._node.find_k3s_service import Node, discover
from ..._node.node_identity import cluster_ca, cluster_ca_hash, has_stale_ca_hash, pin_name
from ..._node.rewrite_token import set_token
from ..._node.service_manager import ServiceState, manager_for
from ..._server.start_service import ServiceStart, StartError, awaiting_certificate
from ..._steps.rotate_steps import UpdateAgentToken
from ..._tokens.token_formats import fingerprint, password_token
from ..shared.check_token_kept import check_token_kept
from ..step_context import StepContext
from ..step_outcome import Outcome, describe_changes

_PROBE_TIMEOUT = 30.0


def restart_pending(node: Node, state: ServiceState) -> bool:
    """Whether the process that ran when we rewrote the token is still running."""
    return bool(state.pid) and node.machine.read(_marker(node)) == str(state.pid).encode()


def mark_restart_pending(node: Node, state: ServiceState) -> None:
    if state.pid:
        node.machine.write(_marker(node), str(state.pid).encode())


def update_agent_token(context: StepContext, step: UpdateAgentToken) -> Outcome:
    password = context.secrets[step.token]
    return update_agent(context.node, password, context.clock, context.timeouts, stale=step.stale, restart=step.restart)


def update_agent(
    node: Node,
    password: str,
    clock: Clock,
    timeouts: Timeouts,
    *,
    stale: t.Collection[str] = (),
    restart: bool = True,
    check: bool = False,
) -> Outcome:
    service = manager_for(node)
    state = service.state()
    ca_hash = cluster_ca_hash(node)
    changes = set_token(node, password, stale=stale, ca_hash=ca_hash, check=True)
    moves = node.token is not None and (node.token.token.secret != password or has_stale_ca_hash(node))
    restarts = restart and state.state in ("active", "activating") and (moves or restart_pending(node, state))
    if not changes and not restarts:
        return Outcome(False, f"already on {fingerprint(password)}")
    _prove(node, password, clock)
    pinned: list[str] = []
    if not check:
        if moves:
            mark_restart_pending(node, state)
        changes = set_token(node, password, stale=stale, ca_hash=ca_hash)
        if restarts:
            pinned = pin_name(node)
            _restart(discover(node.machine, node.service.name), password, clock, timeouts)
            node.machine.remove(_marker(node))
        else:
            service.reload()
    done = [f"{fingerprint(password)} is accepted"]
    done += [f"rewrote {describe_changes(changes)}"] if changes else []
    done += [*pinned, "restarted" if restarts else "not restarted"]
    return Outcome(True, "; ".join(done), changes)


def _restart(node: Node, password: str, clock: Clock, timeouts: Timeouts) -> None:
    tells_readiness = node.service.manager == "systemd" and not node.log_file
    trouble = (lambda: None) if tells_readiness else awaiting_certificate(node)
    try:
        ServiceStart(node, clock, [password]).wait_until_steady(trouble, timeouts)
    except StartError:
        check_token_kept(node, fingerprint(password), clock)  # That would be the cause.
        raise
    check_token_kept(node, fingerprint(password), clock)


def _marker(node: Node) -> str:
    return f"{node.data_dir}/agent/k3stoken-restart-pending"


def _prove(node: Node, password: str, clock: Clock) -> None:
    """A joined agent starts on its certificate whatever its token, so only a probe without one proves anything."""
    verdict = Verdict.UNSURE
    for __ in clock.poll(_PROBE_TIMEOUT, interval=1):
        verdict = _probe(node, password)
        if verdict is Verdict.ACCEPTED:
            return
        if verdict is Verdict.REFUSED:
            break
    raise RefusedError(
        f"{node.server_url} {'refuses' if verdict is Verdict.REFUSED else 'gives no verdict on'} "
        f"the token {fingerprint(password)}, so this agent was left as it is",
        "Check that this URL leads to the cluster's servers and that all of them have restarted, then run again.",
    )


def _probe(node: Node, password: str) -> Verdict:
    ca = cluster_ca(node)
    ca_hash = node.token.token.ca_hash if node.token else ""
    if not node.server_url or not (ca or ca_hash):
        raise NodeError(
            "This agent has not joined, and names no server or no CA hash to check a token against",
            f"To join it, run: {JobCommand('join')}",
        )
    failure: ClusterError | None = None
    for url in [node.server_url, *learned_urls(node)]:
        try:
            supervisor = Supervisor(url, ca or fetch_ca(url, ca_hash), node.distribution)
            return supervisor.probe_node(password_token(password))
        except UnreachableError as error:
            failure = failure or error
    raise t.cast("ClusterError", failure)


def learned_urls(node: Node) -> list[str]:
    """The servers that the agent itself falls back on when the one it joined through is gone."""
    content = node.machine.read(f"{node.data_dir}/agent/etc/{node.distribution.name}-agent-load-balancer.json")
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return [f"https://{address}" for address in json.loads(content or b"")["ServerAddresses"]]
    return []
