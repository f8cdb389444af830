"""node show and node set-token: this machine's own files."""

from __future__ import annotations

from argparse import Namespace

from ...module_utils._node.discovery import discover
from ...module_utils._node.identity import cluster_ca_hash
from ...module_utils._node.installers import refuse_if_managed
from ...module_utils._node.machine import Machine
from ...module_utils._node.rewrite import set_token
from ...module_utils._node.service import manager_for
from ...module_utils._tokens.formats import new_password, parse_token
from .._runner import run_command
from .commands import Parser
from .console import Console
from .options import add_allow_managed, add_dry_run, add_node_place, add_output, add_token


def add_node(parser: Parser) -> None:
    parser.examples("sudo kubectl k3stoken node show", "sudo kubectl k3stoken node set-token --token-file new-token")
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    show = actions.add_parser("show", help="this node's role, its service, and where its tokens come from")
    show.examples("sudo kubectl k3stoken node show -o json", "kubectl k3stoken node show --root /mnt/image")
    add_node_place(show)
    add_output(show)
    show.set_defaults(run=_show)
    change = actions.add_parser("set-token", help="rewrite the token wherever it comes from, and restart nothing")
    change.examples("sudo kubectl k3stoken node set-token --token-file new-token")
    add_token(change)
    add_node_place(change)
    add_allow_managed(change)
    add_dry_run(change)
    change.set_defaults(run=_set_token)


def _show(options: Namespace, console: Console) -> None:
    fields = discover(Machine(options.root), options.service).describe()
    if options.output == "text":
        shown = "{fingerprint} ({kind}) in {source}".format_map
        fields.update({key: shown(fields[key]) for key in ("token", "agent_token") if fields[key]})
        fields["shadowed"] = list(map(shown, fields["shadowed"]))
    console.record(fields, options.output)


def _set_token(options: Namespace, console: Console) -> None:
    text = console.needed_token(options.token, options.token_file)
    machine = Machine(options.root, run_command)
    refuse_if_managed(machine, allowed=options.allow_managed)
    node = discover(machine, options.service)
    secret = new_password(text, cluster_ca_hash(node), allow_bootstrap=node.role == "agent")
    changes = set_token(node, secret, check=options.dry_run)
    for change in changes:
        private = ", and made private: others could read it" if change.tightened else ""
        console.data(
            f"{change.path}: {change.before} -> {change.after}{private}" + (" (dry run)" if options.dry_run else "")
        )
    if not changes:
        console.say(f"This node already has {parse_token(text).fingerprint}.")
    elif not options.dry_run:
        if machine.root == "/":
            manager_for(node).reload()
        console.say(f"Nothing was restarted. {node.service.name} reads the token at its next start.")
