"""A renewal in words: what will be done, and afterwards what is left for the user."""

from __future__ import annotations

from ..._advised_commands import JobCommand
from ..._audit.ca_checks import span
from ..._audit.certificate_checks import certificate_findings, clock_findings, warning_lines
from ..._facts.certificates import RENEW, NodeCertificates, renewable
from ..._facts.fleet import Fleet
from ..._printable_text import listing
from ..._steps.renew_steps import RecordRenewal, RenewAgentCertificates, RenewServerCertificates
from ..._steps.shared_steps import ReconnectAgent
from ..._tokens.timestamps import timestamp
from ..plan import Plan
from ..shared import workload_effects
from ..shared.plan_text import numbered_waves
from ..shared.rolling_restart import api_outage
from .choose_nodes import RenewalTargets

NODE_IS_GONE = (
    "The cluster has no Node of this agent any more, so the agent would not come back from a restart. "
    f"Take the host out of the inventory, or join it again with: {JobCommand('join')}"
)
TOKEN_STOPS_START = (
    "This agent has no token, or a token with the hash of another CA, so it would not come back from a restart. "
    "Give it a valid token with `kubectl k3stoken node set-token`, then run again."
)


def plan_lines(fleet: Fleet, targets: RenewalTargets, plan: Plan, expiring_within: float | None) -> list[str]:
    restarted = _restarted(plan)
    waves = [
        wave._replace(title="Take the cluster lock") for wave in plan.locking if isinstance(wave.step, RecordRenewal)
    ]
    lines = [_reason(targets, expiring_within), *numbered_waves(waves + plan.waves[len(plan.locking) :])]
    interrupts = any(not server.control["unhealthy"] for server in targets.servers)
    if interrupts and (why := api_outage(fleet, replaces_static_pods=True)):
        lines.append(f"There will be an outage of the API{why}")
    if stopped := [host for host, facts in fleet.nodes.items() if host in restarted and facts["state"] == "inactive"]:
        lines.append(f"The service is stopped on {listing(stopped)}. It will be started, since only a start renews.")
    lines += workload_effects.restart_lines(fleet, restarted)
    lines += [f"{host}: refused" for host in plan.refused_hosts]
    return lines + _left_alone(fleet, targets, plan)


def summary_lines(fleet: Fleet, targets: RenewalTargets, plan: Plan, kubeconfig: str | None) -> list[str]:
    restarted, written = _restarted(plan), [f"The admin kubeconfig is in {kubeconfig}."] if kubeconfig else []
    if not restarted and not targets.resumes:
        leaves = (each for own in fleet.certificates.values() for each in renewable(own["found"]))
        ends = [each["expires"] for each in leaves if each["expires"]]
        first = f" The first leaf certificate expires on {timestamp(min(ends))}." if ends else ""
        return [f"No certificate was renewed.{first}", *written, *_left_alone(fleet, targets, plan)]
    renewed = [
        host
        for host, facts in fleet.nodes.items()
        if facts["node_name"] in targets.renewal["old"] and (host in restarted or host not in targets.agents)
    ]
    lines = [f"The certificates of {listing(renewed or restarted)} are new. The CAs have not changed."]
    lines += workload_effects.container_lines(fleet, restarted, is_over=True)
    if targets.renewal["old_serving"]:
        fetch = RENEW.with_variables(expiring_within="0", kubeconfig_dest="FILE")
        advice = "Replace them." if kubeconfig else f"To write a new kubeconfig, run: {fetch}"
        written.append(f"Copies of the admin kubeconfig keep their old certificate, and its old date. {advice}")
    return lines + written + _left_alone(fleet, targets, plan)


def _reason(targets: RenewalTargets, expiring_within: float | None) -> str:
    if targets.resumes:
        return f"Finish the renewal of certificates that began at {timestamp(targets.renewal['since'])}."
    if expiring_within is None:
        return "Renew every leaf certificate of every node."
    period = span(int(expiring_within))
    if targets.servers or targets.agents:
        return f"Renew the certificates of each node that has one with less than {period} left."
    return f"No leaf certificate expires within {period}, so no node restarts."


def _restarted(plan: Plan) -> list[str]:
    return plan.hosts_of(RenewServerCertificates, RenewAgentCertificates, ReconnectAgent)


def _left_alone(fleet: Fleet, targets: RenewalTargets, plan: Plan) -> list[str]:
    """The warnings that still hold after this run."""
    restarted = set(_restarted(plan))

    def remaining(host: str, own: NodeCertificates) -> NodeCertificates:
        replaced = [
            each
            for each in renewable(own["found"])
            if host in restarted or each["id"] in targets.renewal["old_serving"]
        ]
        return {**own, "found": [each for each in own["found"] if each not in replaced]}

    found = certificate_findings({host: remaining(host, own) for host, own in fleet.certificates.items()})
    lines = warning_lines([*found, *clock_findings(fleet)])
    if waiting := [host for host in targets.agents if host not in restarted and host not in plan.refused_hosts]:
        lines.append(
            f"Agents were not restarted: {listing(waiting)}. They renew their certificates at their next start."
        )
    return lines
