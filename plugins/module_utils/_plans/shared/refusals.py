"""The reasons not to begin a change of tokens."""

from __future__ import annotations

import collections
import typing as t

from ..._advised_commands import SYNC
from ..._audit.certificate_checks import certificate_findings
from ..._audit.fleet_checks import current_token, server_findings
from ..._errors import RefusedError
from ..._facts.certificates import NodeCertificates, invalid
from ..._facts.encryption import ROTATE_KEY
from ..._facts.fleet import Fleet, ServerView
from ..._facts.membership import cluster_refusals, missing_servers, unreachable_remark
from ..._facts.releases import TOKEN_ROTATION, lacks
from ..._facts.survey import CA_ROTATION, ENCRYPTION_CHANGE
from ..._facts.token_copies import old_token_returns_refusal
from ..._printable_text import listing
from ..._steps.rotate_steps import RewriteServerToken, UpdateAgentToken
from ..._steps.shared_steps import ReconnectAgent
from ..._tokens.bootstrap_data import ENCRYPTION_CONFIG, PASSWD
from ..plan import Plan
from .fleet_request import FleetRequest
from .target_tokens import SYNC_FIRST, TargetTokens

Refusals = t.Iterator[RefusedError]


def host_refusals(fleet: Fleet, request: FleetRequest) -> Refusals:
    """Whether each host can be read, and is ours to change."""
    for host, message in fleet.unreadable.items():
        yield RefusedError(f"{host} cannot be read with certainty", message)
    managed = collections.defaultdict(list)
    for host, facts in fleet.nodes.items():
        if facts["managed"] and not request.allow_managed:
            managed[facts["managed"]].append(host)
    for reason, hosts in managed.items():
        cause, __, next_step = reason.partition(". ")
        yield RefusedError(f"{listing(hosts)}: {cause}", next_step)


def fleet_refusals(fleet: Fleet, request: FleetRequest) -> Refusals:
    """Whether these hosts are one whole cluster."""
    yield from host_refusals(fleet, request)
    whole = list(cluster_refusals(fleet))
    yield from whole if fleet.servers or not fleet.unreadable else []
    missing = missing_servers(fleet)
    if missing and request.whole_fleet and not fleet.unreadable and not whole:
        # Deleting a Node removes its etcd member, so that is never advised for a server that may be alive.
        dead = [name for name, alive in missing.items() if not alive]
        gone = f" If {listing(dead)} is gone for good, delete its Node." if dead else ""
        yield RefusedError(
            f"The cluster has servers that are missing from this run: {listing(missing)}{unreachable_remark(fleet)}",
            f"Include every server: check --limit and the inventory.{gone}",
        )


def cut_off_refusals(fleet: Fleet, request: FleetRequest) -> Refusals:
    if unwilling := [host for host in fleet.cut_off if not request.restarts_agent(host)]:
        yield RefusedError(
            f"{listing(unwilling)} missed a revocation, and must restart to come back",
            "Leave k3stoken_restart_agents on for them, or leave them out with --limit.",
        )


def version_refusals(fleet: Fleet) -> Refusals:
    """The route's own answer decides, since some builds have it backported. The version only explains a no."""
    for server in fleet.servers:
        is_old = lacks(server.facts["version"], TOKEN_ROTATION)
        if is_old and server.control["answers"] and not server.control["can_rotate"]:
            yield RefusedError(
                f"{server.host} runs {server.facts['distribution']} {server.facts['version']}, "
                "which is too old to rotate its token",
                "Upgrade to 1.28.3, 1.27.7, 1.26.10 or 1.25.15, or later.",
            )


def state_refusals(fleet: Fleet, target: TargetTokens) -> Refusals:
    for server in fleet.servers:
        if change := change_under_way(server):
            yield change
        elif not target.resumes:
            yield from _unsettled(server, target)


def change_under_way(server: ServerView, *, regenerating_is_ours: bool = False) -> RefusedError | None:
    """A renewal of certificates leaves the same mark as a CA rotation does, until the server restarts."""
    marked = server.control["under_way"]
    under_way = (None if regenerating_is_ours and marked == CA_ROTATION else marked) or _unsaved_files(server)
    if not under_way:
        return None
    is_encryption = under_way.startswith(ENCRYPTION_CHANGE)
    next_step = f"To finish that, run: {ROTATE_KEY}" if is_encryption else "Finish that, restarts included."
    return RefusedError(f"{server.host} is in the middle of {under_way}", next_step)


def restart_refusals(fleet: Fleet, request: FleetRequest, due: t.Sequence[ServerView]) -> Refusals:
    """For a job that changes no token: whether these servers would start again with the tokens that they have."""
    current = current_token(fleet)
    for each in server_findings(fleet, current) if due else ():
        yield RefusedError(
            f"{each['host'] or 'The servers'} would not survive a restart: {each['evidence']}", SYNC_FIRST
        )
    retired = {token for token, role in fleet.known.items() if role == "server"} - {current}
    for host, facts, __ in due if current and not request.allow_managed else ():
        if refusal := old_token_returns_refusal(f"The server {host}", facts["copies"], retired):
            yield refusal


def unsaved_keys_refusal(server: ServerView) -> RefusedError:
    """For a server that cannot start, since its encryption configuration is newer than the datastore's."""
    encryption, stored = server.control["encryption"], server.control["stored"]
    saved = stored["encryption_keys"] if stored else []
    path = f"{server.facts['data_dir']}/server/{ENCRYPTION_CONFIG}"
    cause = f"{server.host} cannot start, since {path} is newer than the datastore's copy"
    if only_here := [key["name"] for key in (encryption["keys"] if encryption else ()) if key["id"] not in saved]:
        return RefusedError(
            f"{cause}. Only this file has the key {listing(only_here)}",
            "Do not delete the file, whatever k3s's log says: Secrets may need that key. Copy the file to a safe "
            "place, and see 'A key that only one server has' in the manual's page on the encryption key.",
        )
    return RefusedError(
        f"{cause}. The datastore has every key in it",
        "Move that file and encryption-state.json beside it to another folder, start the server, and run again.",
    )


def unhealthy_refusal(server: ServerView) -> RefusedError:
    return RefusedError(f"The server {server.host} is not healthy: {server.control['unhealthy']}", "Fix that first.")


def certificate_refusal(host: str, certificates: NodeCertificates) -> RefusedError | None:
    """For a server that is not healthy. An invalid CA is named first, since no renewal helps then."""
    causes = [each for each in invalid(certificates) if each["kind"] != "user"]
    causes = [each for each in causes if each["kind"] == "ca"] or causes
    for each in certificate_findings({host: {**certificates, "found": causes}}):
        return RefusedError(f"The server {host} is not healthy: {each['evidence']}", each["fix"])
    return None


def _unsettled(server: ServerView, target: TargetTokens) -> Refusals:
    control = server.control
    if control["unhealthy"] and (refusal := certificate_refusal(server.host, server.facts["certificates"])):
        yield refusal
    elif not control["answers"]:
        yield RefusedError(
            f"The server {server.host} is down: {control['unhealthy']}",
            f"Start it. If it fails on its token, run: {SYNC}",
        )
    elif control["unhealthy"]:
        yield unhealthy_refusal(server)
    elif {control["accepts"]["server"], control["passwd"]["server"]} != {target.current}:
        yield RefusedError(
            f"{server.host} accepts {control['accepts']['server'] or 'no token that it holds'} and has "
            f"{control['passwd']['server']} on disk, while the datastore has {target.current}",
            SYNC_FIRST,
        )
    elif control["passwd"]["node"] != (server.agent_token or target.current):
        yield RefusedError(f"{server.host} has not restarted since its agent token was edited", SYNC_FIRST)


def _unsaved_files(server: ServerView) -> str | None:
    """A rotation saves one server's files over the datastore's, which would undo either of these."""
    stored = server.control["stored"]
    names = [name for name in stored["differing"] if name != PASSWD] if stored else []
    if not names or not server.control["answers"]:
        return None
    change = CA_ROTATION if any(name.startswith("tls/") for name in names) else ENCRYPTION_CHANGE
    return f"{change} ({listing(names)} differs from the datastore)"


def rewrite_refusals(fleet: Fleet, target: TargetTokens, plan: Plan) -> Refusals:
    nodes = fleet.nodes
    for host in plan.hosts_of(RewriteServerToken, UpdateAgentToken, ReconnectAgent):
        problem, control = nodes[host]["unwritable"], nodes[host]["control"]
        if control and target.agent_token != target.current_agent_token:
            problem = control["agent_token_problems"]["set" if target.agent_token else "remove"]
        if problem:
            yield RefusedError(f"The token of {host} cannot be rewritten", problem)
