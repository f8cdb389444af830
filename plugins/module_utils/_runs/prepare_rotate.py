"""From a user's options to a plan. This is where secrets become fingerprints."""

from __future__ import annotations

import re
import typing as t

from .._errors import InputError
from .._facts.fleet import Fleet
from .._plans.host_questions import Questions
from .._plans.plan import Plan
from .._plans.restore.plan_restore import plan_after_reset
from .._plans.rotate.plan_rotate import plan_rotate
from .._plans.shared.fleet_request import FleetRequest
from .._plans.shared.old_pods import ask_old_pod_count
from .._tokens.durations import parse_period
from .._tokens.token_formats import fingerprint, generate_password, new_password
from .prepare_join import bootstrap_tokens_for
from .run_owner import RunOwner


class RotateOptions(t.NamedTuple):
    """A request, and the parts of it that are still as the user gave them."""

    request: FleetRequest
    new_token: object = None
    max_age: str | None = None


def prepare_rotate(
    fleet: Fleet, options: RotateOptions, owner: RunOwner, questions: Questions | None = None
) -> tuple[Plan, dict[str, str]]:
    """The plan of a rotation or a sync, and by fingerprint the passwords that it needs and no server has."""
    run, spare = owner.begin(fleet.locks.values()), generate_password()
    passwords, request = {fingerprint(spare): spare}, options.request
    if request.remove_agent_token and (request.goal != "agent" or options.new_token is not None):
        raise InputError("Removing the agent token goes with rotating `agent`, and with no new token", "Correct that.")
    wanted = _wanted(fleet, options.new_token, passwords)
    request = request._replace(
        spare=fingerprint(spare),
        wanted=wanted,
        supplied=wanted if wanted in passwords else None,
        max_age=parse_period(options.max_age, "The maximum age"),
    )
    if request.restart_pods and questions:
        request = request._replace(old_pods=ask_old_pod_count(fleet, questions))
    plan = plan_after_reset(fleet, request, run) or plan_rotate(fleet, request, run)
    needed = {token for wave in plan.waves for token in wave.needs} | set(plan.exported.values())
    return plan, {token: password for token, password in passwords.items() if token in needed} | bootstrap_tokens_for(
        plan
    )


def _wanted(fleet: Fleet, new_token: object, passwords: dict[str, str]) -> str | None:
    if new_token is None:
        return None
    if not isinstance(new_token, str):
        raise InputError("The new token is not text: YAML read it as another type", "Put it in quotes.")
    if re.fullmatch(r"[0-9a-f]{12}", new_token) and fingerprint(new_token) not in fleet.known:
        if new_token not in fleet.known:
            # Taking a mistyped fingerprint for a password would set one that has been shown in public.
            raise InputError(
                "The new token looks like a fingerprint, and no server holds a token that has it",
                "Check it against the keyring. To use it as a password, give it as K10<CA hash>::server:<password>.",
            )
        return new_token
    password = new_password(new_token, fleet.ca_hash)
    passwords[fingerprint(password)] = password
    return fingerprint(password)
