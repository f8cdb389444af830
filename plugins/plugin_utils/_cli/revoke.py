"""revoke: end credentials that got out, through the playbook, once the user has agreed to its plan."""

from __future__ import annotations

from argparse import Namespace

from ...module_utils._facts.revocation_state import EVERYTHING
from .commands import Parser
from .confirmation import add_confirmation, run_once_confirmed
from .console import Console, UsageError
from .variable_flags import absolute_path, add_switch, add_variable


def add_revoke(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken revoke -i inventory.yml --node edge-7 --check",
        "kubectl k3stoken revoke -i inventory.yml --write-kubeconfig admin.yaml",
        "kubectl k3stoken revoke -i inventory.yml --everything --restart-pods",
    )
    add_variable(
        parser,
        "--node",
        variable="revoke_nodes",
        type=lambda text: text.split(","),
        action="extend",
        metavar="NAME",
        help="revoke this Node",
    )
    add_switch(
        parser,
        "--everything",
        variable="revoke",
        value=EVERYTHING,
        help="also both tokens, all CAs and every other key",
    )
    add_variable(
        parser,
        "--ca-dir",
        variable="ca_dir",
        type=absolute_path,
        metavar="FOLDER",
        help="new CAs of your own, laid out as a server's tls folder",
    )
    add_variable(
        parser,
        "--write-kubeconfig",
        variable="kubeconfig_dest",
        type=absolute_path,
        metavar="FILE",
        help="write the new admin kubeconfig here",
    )
    add_switch(
        parser, "--restart-pods", variable="restart_pods", help="with --everything: evict pods with an invalid token"
    )
    add_variable(
        parser,
        "--ignore-node",
        variable="ignore_nodes",
        action="append",
        metavar="PATTERN",
        help="Nodes that are knowingly left out",
    )
    add_confirmation(parser)
    parser.set_defaults(run=_revoke)


def _revoke(options: Namespace, console: Console) -> int:
    if options.discover:
        raise UsageError(
            "A revocation ends the kubeconfig that --discover needs, so it could not be run again", "Give -i INVENTORY."
        )
    return run_once_confirmed("revoke", options, console)
