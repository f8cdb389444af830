"""Carry out the steps that a plan asks of a node. Each looks at the real state first, so each can run twice."""

from __future__ import annotations

import dataclasses
import typing as t

from .._errors import InputError, RefusedError
from .._facts.typed_data import parse
from .._steps.step import Access, Step, step_name
from .handler_table import HANDLERS
from .step_context import StepContext
from .step_outcome import Outcome


def parse_step(data: t.Mapping[str, object]) -> Step:
    for kind in HANDLERS:
        if step_name(kind) == data.get("step"):
            return parse(kind, data)
    raise InputError("There is no such step", "Let the collection's roles choose the steps.")


def carry_out_steps(context: StepContext, steps: t.Iterable[Step]) -> Outcome:
    # Each step gets a copy of the context, which reads the node's files anew: the step before may have changed them.
    outcomes = [_run_step(dataclasses.replace(context), step) for step in steps]
    return Outcome.of(outcomes, "; ".join(outcome.message for outcome in outcomes))


def _run_step(context: StepContext, step: Step) -> Outcome:
    handler, traits = HANDLERS.get(type(step)), step.traits
    if handler is None:
        raise InputError(f"The step {step.name} has no handler", "Add it to the table of handlers.")
    if traits.role != "any" and traits.role != context.node.role:
        raise InputError(f"The step {step.name} is not for a k3s {context.node.role}", "Let the plan choose the steps.")
    if traits.access in (Access.READS, Access.WRITES):
        return handler(context, step)
    lock = context.server.lock
    with lock.alone(context.timeouts.timeout):
        if traits.access is Access.NEEDS_LOCK and not lock.is_held_by(context.run):
            lock.check_free([context.run])
            raise RefusedError("This run no longer holds the cluster lock", "Run again.")
        return handler(context, step)
