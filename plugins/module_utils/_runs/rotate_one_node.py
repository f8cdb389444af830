"""A whole run on one node, with no controller: a lone server, or an agent that is given its token."""

from __future__ import annotations

import os
import typing as t

from .._clock import Clock, Timeouts
from .._errors import InputError, RefusedError
from .._facts.fleet import Fleet
from .._facts.token_copies import copy_lines
from .._handlers.rotate.rewrite_server_token import set_tokens
from .._handlers.rotate.update_agent import update_agent
from .._handlers.step_context import StepContext
from .._handlers.step_outcome import Outcome
from .._handlers.step_runner import carry_out_steps
from .._handlers.survey import survey
from .._node.find_k3s_service import Node
from .._node.installers import refuse_if_managed
from .._node.rewrite_token import Change
from .._node.token_copies import own_passwords
from .._plans.plan import Wave
from .._server.k3s_server import Server
from .._steps.rotate_steps import RewriteServerToken
from .._tokens.token_formats import fingerprint, k10, new_password
from .prepare_rotate import RotateOptions, prepare_rotate
from .run_owner import RunOwner


class Result(t.NamedTuple):
    outcome: Outcome
    fingerprint: str
    plan: list[str]


def rotate_one_node(
    node: Node,
    options: RotateOptions,
    clock: Clock,
    timeouts: Timeouts,
    *,
    take_over: str | None = None,
    check: bool = False,
    announce: t.Callable[[str], None] = lambda token: None,
    report: t.Callable[[Wave, Outcome], None] = lambda wave, outcome: None,
) -> Result:
    """A token that this run generates goes to `announce` before anything changes."""
    facts = survey(node, clock)
    if node.role == "agent":
        if not isinstance(options.new_token, str):
            raise InputError("An agent cannot choose its token", "Give the one that its servers accept.")
        refuse_if_managed(node.machine, allowed=options.request.allow_managed)
        password = new_password(options.new_token, facts["ca_hash"])
        outcome = update_agent(node, password, clock, timeouts, restart=options.request.restart_agents, check=check)
        outcome.warnings += copy_lines(
            facts["copies"], {fingerprint(old) for old in own_passwords(node) if old != password}
        )
        return Result(outcome, fingerprint(password), [])
    plan, passwords = prepare_rotate(
        Fleet.of({facts["node_name"]: facts}), options, RunOwner(clock, os.getpid(), take_over, timeouts.timeout)
    )
    if plan.refusals:
        raise RefusedError("Nothing was changed", " ".join(plan.refusals))
    token, waves = str(plan.token), plan.waves
    if check:
        changes = _foreseen(Server(node, clock), waves, passwords)
        return Result(Outcome(bool(waves), plan.lines[0], changes), token, plan.lines)
    if options.new_token is None and token in passwords:
        announce(k10(str(facts["ca_hash"]), passwords[token], "node" if options.request.goal == "agent" else "server"))
    context, outcomes = StepContext(node.machine, node.service.name, clock, timeouts, passwords, run=plan.run), []

    def run(wave: Wave) -> None:
        outcomes.append(carry_out_steps(context, [wave.step]))
        report(wave, outcomes[-1])

    try:
        for wave in waves:
            run(wave)
    finally:
        for wave in plan.cleanup:
            run(wave)
    return Result(Outcome.of(outcomes, " ".join(plan.summary)), token, plan.lines)


def _foreseen(server: Server, waves: list[Wave], passwords: dict[str, str]) -> list[Change]:
    known = {**server.passwords(), **passwords}
    rewrites = (wave.step for wave in waves if isinstance(wave.step, RewriteServerToken))
    return [change for step in rewrites for change in set_tokens(server.node, known, step, check=True)]
