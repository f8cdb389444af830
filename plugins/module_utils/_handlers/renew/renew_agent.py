"""Restart an agent, which fetches all of its certificates anew at each start."""

from __future__ import annotations

from ..._facts.certificates import renewable
from ..._node.node_identity import pin_name
from ..._server.node_certificates import survey_certificates
from ..._server.start_service import ServiceStart
from ..._steps.renew_steps import RenewAgentCertificates
from ..shared.reconnect_agent import secrets_of
from ..step_context import StepContext
from ..step_outcome import Outcome
from .verify_certificates import first_expiry, lease_problem, not_renewed


def renew_agent_certificates(context: StepContext, step: RenewAgentCertificates) -> Outcome:
    """Nothing is removed: the old certificate is the credential with which the agent asks for the new ones."""
    node, clock = context.node, context.clock
    old = [each["id"] for each in renewable(survey_certificates(node, clock)["found"])]

    def trouble() -> str | None:
        return not_renewed(survey_certificates(node, clock), old) or lease_problem(node, clock, step.api_url)

    done = pin_name(node)
    ServiceStart(node, clock, secrets_of(node)).wait_until_steady(trouble, context.timeouts)
    return Outcome(True, "; ".join([*done, "restarted", first_expiry(survey_certificates(node, clock))]))
