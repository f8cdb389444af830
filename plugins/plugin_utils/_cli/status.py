"""status: from the hosts if they are named, else from this server, else from the API alone."""

from __future__ import annotations

import contextlib
import os
import typing as t
from argparse import ArgumentTypeError, Namespace

from ...module_utils._advised_commands import ANY_INVENTORY
from ...module_utils._audit.status import Status, StatusRequest, fleet_status
from ...module_utils._audit.unfinished_runs import Observer
from ...module_utils._clock import Clock
from ...module_utils._errors import InputError, K3sTokenError, NotInstalledError
from ...module_utils._facts.fleet import Fleet
from ...module_utils._facts.membership import missing_servers
from ...module_utils._handlers.status_api import described_tokens, status_from_api
from ...module_utils._handlers.survey import survey
from ...module_utils._node.files_and_commands import Machine
from ...module_utils._node.find_k3s_service import discover
from ...module_utils._runs.run_owner import RunOwner
from ...module_utils._server.k3s_server import Server
from ...module_utils._tokens.certificates import parse_certificates
from ...module_utils._tokens.durations import parse_duration
from .._local_commands import run_command
from .._plugin_wording import PluginWording
from .commands import Parser
from .console import Console
from .flag_parsing import refuse_idle_kube_flags
from .kubectl_flags import add_kube, connect
from .playbook_report import playbook_report
from .run_playbook import add_inventory, host_flags, wants_fleet
from .shared_flags import add_output
from .status_text import status_lines
from .variable_flags import plugin_wording

_NAME_A_CLUSTER = ("kubeconfig", "context", "cluster", "host")


def add_status(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken status                  # what the API shows",
        "sudo kubectl k3stoken status             # on a server: its keyring and lock too",
        "kubectl k3stoken status -i inventory.yml --max-age 90d -o json",
    )
    parser.add_argument(
        "--max-age", type=_seconds, metavar="AGE", help="exit with 1 unless every token in use is known to be younger"
    )
    parser.add_argument(
        "--expiring-within",
        type=_seconds,
        default="24h",
        metavar="TIME",
        help="list the bootstrap tokens that expire this soon (default: 24h)",
    )
    parser.add_argument("--service", metavar="NAME", help="the service, on a server that has several")
    add_output(parser)
    add_inventory(parser)
    add_kube(parser)
    parser.set_defaults(run=_status)


def _seconds(text: str) -> float:
    with contextlib.suppress(InputError):
        if (seconds := parse_duration(text)) >= 0:
            return seconds
    raise ArgumentTypeError("it must be a length of time, such as 12h or 90d")


def _status(options: Namespace, console: Console) -> int:
    if options.inventory:
        refuse_idle_kube_flags(options)
    status = _of_hosts(options, console) if wants_fleet(options) else _from_here(options, console)
    if options.output == "text":
        console.data(*status_lines(status))
    else:
        console.structured(status, options.output)
    verdict = status["max_age"]["verdict"] if status["max_age"] else "ok"
    if verdict != "ok" and options.output != "text":
        console.say(f"--max-age is not met: a token's age is {'unknown' if verdict == 'unknown' else 'over it'}.")
    return int(verdict != "ok")


def _request(options: Namespace, cluster_time: float | None) -> StatusRequest:
    return StatusRequest(cluster_time or Clock().now(), options.expiring_within, options.max_age)


def wording_for(fleet: Fleet, hosts: str | None) -> PluginWording:
    wording = plugin_wording("status", hosts or ANY_INVENTORY)
    wording.on_lone_server = not hosts and len(fleet.membership["nodes"]) == 1 and not missing_servers(fleet)
    return wording


def _fleet_status(
    fleet: Fleet, bootstrap: list[dict[str, t.Any]] | None, hosts: str | None, options: Namespace
) -> Status:
    dead = RunOwner(Clock(), os.getpid()).begin(fleet.locks.values()).dead_runs
    wording = wording_for(fleet, hosts)
    status = fleet_status(fleet, bootstrap, Observer(wording, bool(hosts), dead), _request(options, fleet.cluster_time))
    status["unknown"] = list(map(wording.apply, status["unknown"]))
    return status


def _of_hosts(options: Namespace, console: Console) -> Status:
    seen = playbook_report("_status", "__k3stoken_status_file", {}, options, console)
    return _fleet_status(Fleet.of(seen["surveys"]), seen["bootstrap_tokens"], host_flags(options), options)


def _from_here(options: Namespace, console: Console) -> Status:
    unread = []
    try:
        server = _own_server(options)
        if server and _is_meant(server, options, console):
            return _of_server(server, options)
    except (K3sTokenError, PermissionError) as error:
        unread = [f"What this machine's own files say. {error}"]
    try:
        connection = connect(options, console)
        status = status_from_api(connection.api, connection.identity, _request(options, connection.api.cluster_time()))
    except K3sTokenError:
        console.say(*(f"warning: Not known: {line}" for line in unread))
        raise
    status["unknown"] += unread
    return status


def _own_server(options: Namespace) -> Server | None:
    try:
        node = discover(Machine(options.root or "/", run_command), options.service)
    except NotInstalledError:
        if options.service:
            raise
        return None
    return Server(node, Clock()) if node.role == "server" else None


def _is_meant(server: Server, options: Namespace, console: Console) -> bool:
    """Whether kubectl would reach this server's cluster. Where that is down, its files are the only source."""
    own = parse_certificates(server.ca)[0]  # Not the hash: clusters under one custom root share that.
    named = any(getattr(options, name, None) for name in _NAME_A_CLUSTER)
    try:
        connection = connect(options, console)
    except K3sTokenError:
        return not named and not console.environment.get("KUBECONFIG")
    with contextlib.suppress(K3sTokenError):
        return own in parse_certificates(connection.ca or b"") or own in parse_certificates(
            connection.identity.ca or b""
        )
    return False


def _of_server(server: Server, options: Namespace) -> Status:
    facts, bootstrap = survey(server.node, server.clock, objects=False), None
    if server.runs_apiserver and facts["control"] and not facts["control"]["unhealthy"]:
        bootstrap = described_tokens(server.api)
    return _fleet_status(Fleet.of({facts["node_name"]: facts}), bootstrap, None, options)
