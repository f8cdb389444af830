"""The reasons not to begin a renewal of certificates."""

from __future__ import annotations

from ..._audit.certificate_checks import certificate_findings
from ..._errors import RefusedError
from ..._facts.certificates import invalid
from ..._facts.fleet import Fleet
from ..shared.fleet_request import FleetRequest
from ..shared.refusals import Refusals, change_under_way, restart_refusals, unhealthy_refusal
from .choose_nodes import RenewalTargets


def ca_refusals(fleet: Fleet) -> Refusals:
    """An agent fetches the CAs anew at each start, so only the servers' files count."""
    for host, facts, __ in fleet.servers:
        certificates = facts["certificates"]
        cas = [each for each in invalid(certificates) if each["kind"] == "ca"]
        for each in certificate_findings({host: {**certificates, "found": cas}}):
            yield RefusedError(f"On {host}, {each['evidence']}", each["fix"])


def server_refusals(fleet: Fleet, request: FleetRequest, targets: RenewalTargets) -> Refusals:
    """Whether the servers would come back, and would carry the cluster for each other meanwhile."""
    yield from restart_refusals(fleet, request, targets.servers)
    for server in fleet.servers:
        unhealthy = server.control["unhealthy"]
        if server not in targets.servers:
            if unhealthy and targets.servers:
                yield unhealthy_refusal(server)
        elif change := change_under_way(server, regenerating_is_ours=targets.resumes or bool(unhealthy)):
            yield change
