"""From the hosts' looks to a join's plan. This is where its bootstrap tokens are made."""

from __future__ import annotations

from .._plans.host_questions import Questions
from .._plans.join.plan_join import JoinHosts, plan_join, survey_servers
from .._plans.join.plan_one_host import JoinRequest
from .._plans.plan import Plan
from .._steps.shared_steps import CreateBootstrapTokens
from .._tokens.token_formats import generate_bootstrap_token
from .run_owner import RunOwner


def prepare_join(
    hosts: JoinHosts, request: JoinRequest, owner: RunOwner, questions: Questions
) -> tuple[Plan, dict[str, str]]:
    """The plan of a join, and by name the bootstrap tokens that it creates."""
    hosts = survey_servers(hosts, questions)
    run = owner.begin(facts["server_facts"]["lock"] for facts in hosts.facts.values() if facts["server_facts"])
    plan = plan_join(hosts, request, run, questions)
    return plan, bootstrap_tokens_for(plan)


def bootstrap_tokens_for(plan: Plan) -> dict[str, str]:
    names = (name for wave in plan.waves if isinstance(wave.step, CreateBootstrapTokens) for name in wave.step.tokens)
    return {name: generate_bootstrap_token() for name in names}
