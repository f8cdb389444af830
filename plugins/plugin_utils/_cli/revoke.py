"""revoke: end credentials that got out, through the playbook, once the user has agreed to its plan."""

from __future__ import annotations

import os
from argparse import Namespace

from .commands import Parser
from .confirmation import add_confirmation, run_once_confirmed
from .console import Console, UsageError


def add_revoke(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken revoke -i inventory.yml --node edge-7 --check",
        "kubectl k3stoken revoke -i inventory.yml --write-kubeconfig admin.yaml",
        "kubectl k3stoken revoke -i inventory.yml --everything --restart-pods",
    )
    parser.add_argument("--node", action="append", metavar="NAME", help="put this Node out for good")
    parser.add_argument(
        "--everything", action="store_true", help="also both tokens, all CAs and the service-account key"
    )
    parser.add_argument("--ca-dir", metavar="FOLDER", help="new CAs of your own, laid out as a server's tls folder")
    parser.add_argument("--write-kubeconfig", metavar="FILE", help="write the new admin kubeconfig here")
    parser.add_argument(
        "--restart-pods", action="store_true", help="with --everything: evict pods with an invalid token"
    )
    parser.add_argument("--ignore-node", action="append", metavar="PATTERN", help="Nodes that are knowingly left out")
    add_confirmation(parser)
    parser.set_defaults(run=_revoke)


def _revoke(options: Namespace, console: Console) -> int:
    if options.discover:
        raise UsageError(
            "A revocation ends the kubeconfig that --discover needs, so it could not be run again", "Give -i INVENTORY."
        )
    variables = {
        "k3stoken_revoke": "everything" if options.everything else None,
        "k3stoken_revoke_nodes": options.node and [name for given in options.node for name in given.split(",")],
        "k3stoken_ca_dir": options.ca_dir and os.path.abspath(options.ca_dir),
        "k3stoken_kubeconfig_dest": options.write_kubeconfig and os.path.abspath(options.write_kubeconfig),
        "k3stoken_restart_pods": options.restart_pods or None,
        "k3stoken_ignore_nodes": options.ignore_node,
    }
    return run_once_confirmed("revoke", options, console, variables)
