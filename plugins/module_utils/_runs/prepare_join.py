"""From the hosts' looks to a join's plan. This is where its bootstrap tokens are made."""

from __future__ import annotations

from .._facts.steps import Mint
from .._plans.inquiry import Inquiry
from .._plans.join.joining import Hosts, plan_join, survey_servers
from .._plans.join.orders import Request
from .._plans.plan import Plan
from .._tokens.formats import generate_bootstrap_token
from .holder import Caller


def prepare_join(hosts: Hosts, request: Request, caller: Caller, inquiry: Inquiry) -> tuple[Plan, dict[str, str]]:
    """The plan of a join, and by name the bootstrap tokens that it mints."""
    hosts = survey_servers(hosts, inquiry)
    run = caller.begin(facts["seed"]["lock"] for facts in hosts.facts.values() if facts["seed"])
    plan = plan_join(hosts, request, run, inquiry)
    return plan, minted_for(plan)


def minted_for(plan: Plan) -> dict[str, str]:
    names = (name for wave in plan.work if isinstance(wave.step, Mint) for name in wave.step.tokens)
    return {name: generate_bootstrap_token() for name in names}
