"""rotate: a fleet through the playbook, this server in place, or one request as `k3s token rotate` sends it."""

from __future__ import annotations

import os
from argparse import Namespace

from ...module_utils._advised_commands import SYNC
from ...module_utils._clock import Clock, Timeouts
from ...module_utils._distribution import DISTRIBUTIONS, Distribution, distribution_at
from ...module_utils._errors import InputError
from ...module_utils._node.files_and_commands import FILE_LIMIT, Machine
from ...module_utils._node.find_k3s_service import discover, distribution_with_data
from ...module_utils._node.node_identity import node_name
from ...module_utils._plans.shared.fleet_request import FleetRequest
from ...module_utils._runs.prepare_rotate import RotateOptions
from ...module_utils._runs.rotate_by_request import rotate_by_request
from ...module_utils._runs.rotate_one_node import rotate_one_node
from ...module_utils._tokens.ca_hash import ca_hash
from ...module_utils._tokens.token_formats import parse_token
from ...module_utils._urls import is_loopback
from .._local_commands import run_command
from .._text_layout import progress_line
from .commands import Parser
from .console import Console, UsageError
from .flag_parsing import kube_flags, refuse_idle_kube_flags
from .kubectl_flags import add_kube
from .run_playbook import add_inventory, ansible_flags, run_playbook, wants_fleet
from .shared_flags import add_allow_managed, add_ca_hash, add_data_dir, add_node_place, add_token_file
from .variable_flags import absolute_path, add_switch, add_variable, plugin_wording


def add_rotate(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken rotate -i inventory.yml --check    # the plan for the whole fleet",
        "kubectl k3stoken rotate -i inventory.yml",
        "kubectl k3stoken rotate -i inventory.yml --certificates --expiring-within 90d",
        "kubectl k3stoken rotate --discover -u admin         # the cluster's own Nodes, over SSH",
        "sudo kubectl k3stoken rotate --apply                # this server: rotate, rewrite, restart",
        "kubectl k3stoken rotate -s https://k3s.example.com:6443 --token-file old --new-token-file new",
    )
    parser.add_argument("--new-token", metavar="TOKEN", help="the token to reach, or - (default: generated)")
    parser.add_argument("--new-token-file", metavar="FILE", help="read it from this file")
    what = parser.add_mutually_exclusive_group()
    add_switch(
        what,
        "--agent",
        variable="rotate",
        value="agent",
        help="for a fleet: set or change the separate agent token instead",
    )
    add_switch(
        what,
        "--certificates",
        variable="rotate",
        value="certificates",
        help="for a fleet: renew every node's certificates instead",
    )
    add_switch(
        what,
        "--encryption-key",
        variable="rotate",
        value="encryption-key",
        help="for a fleet: replace the key that encrypts Secrets instead",
    )
    add_variable(
        parser,
        "--expiring-within",
        variable="expiring_within",
        metavar="TIME",
        help="with --certificates: only nodes with less time left, such as 90d",
    )
    add_variable(
        parser,
        "--write-kubeconfig",
        variable="kubeconfig_dest",
        type=absolute_path,
        metavar="FILE",
        help="with --certificates: write the admin kubeconfig here",
    )
    parser.add_argument("--apply", action="store_true", help="on a server: also rewrite its token and restart it")
    parser.add_argument("--check", "--dry-run", action="store_true", help="for a fleet or --apply: only print the plan")
    add_variable(
        parser,
        "--max-age",
        variable="max_age",
        metavar="AGE",
        help="for a fleet or --apply: only if it is older than, say, 90d",
    )
    add_variable(
        parser,
        "--take-over",
        variable="take_over",
        metavar="RUN",
        help="for a fleet or --apply: take the lock of this dead run",
    )
    parser.add_argument("-t", "--token", help="the present token, or - [$K3S_TOKEN] (default: the server's token file)")
    add_token_file(parser)
    parser.add_argument(
        "-s", "--server", metavar="URL", help="one server, not a load balancer [$K3S_URL] (default: this one)"
    )
    add_ca_hash(parser)
    add_data_dir(parser)
    add_node_place(parser)
    add_allow_managed(parser)
    add_inventory(parser)
    _add_kube_beside_own(parser)
    parser.set_defaults(run=_rotate, root=None)


def add_sync(parser: Parser) -> None:
    parser.examples("kubectl k3stoken sync -i inventory.yml --check", "kubectl k3stoken sync --discover -u admin")
    parser.add_argument("--check", "--dry-run", action="store_true", help="only print the plan")
    add_switch(
        parser,
        "--restart-pods",
        variable="restart_pods",
        help="evict the pods that are older than the last restore or change of CAs",
    )
    add_inventory(parser)
    add_kube(parser)
    parser.set_defaults(run=_sync)


def _add_kube_beside_own(parser: Parser) -> None:
    """kubectl's flags, but for those that mean something else to `k3s token rotate`, such as --server and --token."""
    group = parser.add_argument_group("with --discover: reaching the API, as with kubectl")
    for action in kube_flags().values():
        if parser._option_string_actions.keys().isdisjoint(action.option_strings):
            group._add_action(action)
        elif action.dest not in {own.dest for own in parser._actions}:
            parser.set_defaults(**{action.dest: action.default})


def _sync(options: Namespace, console: Console) -> int:
    refuse_idle_kube_flags(options)
    return run_playbook("sync", options, console, {}, check=options.check)


def _rotate(options: Namespace, console: Console) -> int:
    refuse_idle_kube_flags(options, "--kubeconfig", "--data-dir", "--root")
    _check_flags_fit_job(options)
    new_token = console.token(options.new_token, options.new_token_file)
    if wants_fleet(options):
        if options.apply or options.server or options.token or options.token_file:
            raise UsageError(
                f"With {'--discover' if options.discover else '-i'}, the server and the token are read from the hosts",
                "Leave out --apply, --server and --token."
                + (" Choose the cluster with --kubeconfig or --context." if options.discover else ""),
            )
        return run_playbook("rotate", options, console, {}, new_token=new_token, check=options.check)
    if options.k3stoken_rotate:
        raise UsageError("The agent token is changed on all servers together", "Add -i INVENTORY, or --discover.")
    if options.apply:
        _apply(options, console, new_token)
    elif options.check or options.k3stoken_max_age or options.k3stoken_take_over or ansible_flags(options):
        raise UsageError("Those options need a plan", "Add -i INVENTORY or --discover, or --apply on a server.")
    else:
        _send(options, console, new_token)
    return 0


def _check_flags_fit_job(options: Namespace) -> None:
    what = options.k3stoken_rotate
    has_certificate_flags = options.k3stoken_expiring_within is not None or options.k3stoken_kubeconfig_dest is not None
    if has_certificate_flags and what != "certificates":
        raise UsageError("--expiring-within and --write-kubeconfig are for certificates", "Add --certificates.")
    on_hosts = {"certificates": "Certificates are renewed", "encryption-key": "The encryption key is replaced"}
    if what in on_hosts and (options.new_token or options.new_token_file or options.k3stoken_max_age):
        raise UsageError(f"--{what} changes no token", "Leave out --new-token, --new-token-file and --max-age.")
    if what in on_hosts and not wants_fleet(options):
        raise UsageError(f"{on_hosts[what]} on the hosts, over SSH", "Add -i INVENTORY, or --discover.")


def _announce(console: Console, token: str) -> None:
    console.say("This is the new token. Keep it, and keep the old one for older snapshots:")
    console.data(token)


def _apply(options: Namespace, console: Console, new_token: str | None) -> None:
    if options.server and not is_loopback(options.server):
        raise UsageError("--apply works on the server that it runs on", "Leave out --server.")
    node = discover(Machine(options.root or "/", run_command), options.service)
    if node.role != "server":
        raise InputError("--apply is for servers, and this node is an agent", "Use `node set-token`, then restart it.")
    host = node_name(node)
    done = rotate_one_node(
        node,
        RotateOptions(
            FleetRequest(allow_managed=bool(options.k3stoken_allow_managed), whole_fleet=False),
            new_token,
            options.k3stoken_max_age,
        ),
        Clock(),
        Timeouts(),
        take_over=options.k3stoken_take_over,
        check=options.check,
        announce=lambda token: _announce(console, token),
        report=lambda wave, outcome: console.say(progress_line(host, wave.title, outcome.message), *outcome.warnings),
    )
    console.say(*map(plugin_wording("rotate").apply, done.plan if options.check else [done.outcome.message]))


def _send(options: Namespace, console: Console, new_token: str | None) -> None:
    machine = Machine(options.root or "/")
    distribution = _distribution(options, console, machine)

    def variable(name: str) -> str | None:
        return console.environment.get(distribution.env_prefix + name) or None

    data_dir = os.path.abspath(options.data_dir or variable("DATA_DIR") or distribution.data_dir)
    url = options.server or variable("URL") or f"https://127.0.0.1:{distribution.supervisor_port}"
    given = console.token(options.token, options.token_file) or variable("TOKEN")
    token = parse_token(given or console.needed_token(None, machine.locate(f"{data_dir}/server/token")))
    expected_hash = options.ca_hash
    own_ca = machine.locate(f"{data_dir}/server/tls/server-ca.crt")
    if not expected_hash and os.access(own_ca, os.R_OK):
        expected_hash = ca_hash(console.read(own_ca, FILE_LIMIT))
    fingerprint = rotate_by_request(
        url, distribution, token, new_token, expected_hash, lambda made: _announce(console, made)
    )
    console.say(
        f"The datastore now has the token {fingerprint}. A server that restarts without it will fail.",
        "Put it in every server's configuration now, then restart them one at a time, starting with the one at",
        f"{url}. Then do the agents. This does all of that: {plugin_wording('rotate').command(SYNC)}",
    )


def _distribution(options: Namespace, console: Console, machine: Machine) -> Distribution:
    if options.server:
        return distribution_at(options.server)
    known = DISTRIBUTIONS.values()
    named = (
        each for each in known if any(console.environment.get(each.env_prefix + name) for name in ("URL", "TOKEN"))
    )
    return next(named, None) or distribution_with_data(machine)
