"""From the user's options to the plan of a renewal. This is where its bootstrap tokens are made."""

from __future__ import annotations

from .._facts.fleet import Fleet
from .._plans.plan import Plan
from .._plans.renew.plan_renewal import RenewRequest, plan_renewal
from .prepare_join import bootstrap_tokens_for
from .run_owner import RunOwner


def prepare_renewal(fleet: Fleet, request: RenewRequest, owner: RunOwner) -> tuple[Plan, dict[str, str]]:
    plan = plan_renewal(fleet, request, owner.begin(fleet.locks.values()))
    return plan, bootstrap_tokens_for(plan)
