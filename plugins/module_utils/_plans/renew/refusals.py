"""The reasons not to begin a renewal of certificates."""

from __future__ import annotations

from ..._audit.certificate_checks import certificate_findings
from ..._audit.fleet_checks import current_token, server_findings
from ..._errors import RefusedError
from ..._facts.certificates import invalid
from ..._facts.fleet import Fleet
from ..._facts.token_copies import old_token_returns_refusal
from ..shared.fleet_request import FleetRequest
from ..shared.refusals import Refusals, change_under_way
from ..shared.target_tokens import SYNC_FIRST
from .choose_nodes import RenewalTargets


def ca_refusals(fleet: Fleet) -> Refusals:
    """An agent fetches the CAs anew at each start, so only the servers' files count."""
    for host, facts, __ in fleet.servers:
        certificates = facts["certificates"]
        cas = [each for each in invalid(certificates) if each["kind"] == "ca"]
        for each in certificate_findings({host: {**certificates, "found": cas}}):
            yield RefusedError(f"On {host}, {each['evidence']}", each["fix"])


def restart_refusals(fleet: Fleet, request: FleetRequest, targets: RenewalTargets) -> Refusals:
    """Whether the servers would come back, and would carry the cluster for each other meanwhile."""
    current = current_token(fleet)
    for each in server_findings(fleet, current) if targets.servers else ():
        yield RefusedError(
            f"{each['host'] or 'The servers'} would not survive a restart: {each['evidence']}", SYNC_FIRST
        )
    for server in fleet.servers:
        host, facts, control = server
        if server not in targets.servers:
            if control["unhealthy"] and targets.servers:
                yield RefusedError(f"The server {host} is not healthy: {control['unhealthy']}", "Fix that first.")
            continue
        if change := change_under_way(server, regenerating_is_ours=targets.resumes or bool(control["unhealthy"])):
            yield change
        retired = {token for token, role in fleet.known.items() if role == "server"} - {current}
        refusal = old_token_returns_refusal(f"The server {host}", facts["copies"], retired)
        if refusal and current and not request.allow_managed:
            yield refusal
