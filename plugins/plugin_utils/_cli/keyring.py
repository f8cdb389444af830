"""keyring: the tokens that a server has kept."""

from __future__ import annotations

import os
from argparse import Namespace

from ...module_utils._clock import Clock
from ...module_utils._distribution import DISTRIBUTIONS
from ...module_utils._errors import InputError, NodeError
from ...module_utils._facts.keyring import keyring_path
from ...module_utils._node.files_and_commands import Machine
from ...module_utils._node.find_k3s_service import Node, discover
from ...module_utils._server.k3s_server import Server
from ...module_utils._server.keyring import Keyring
from ...module_utils._server.prune_keyring import prune_keyring
from ...module_utils._tokens.durations import parse_duration
from .commands import Parser
from .console import Console
from .shared_flags import add_dry_run, add_no_headers, add_node_place, add_output


def add_keyring_place(parser: Parser) -> None:
    parser.add_argument("--keyring", metavar="FILE", help="a keyring file (default: this server's)")
    add_node_place(parser)


def _server_node(options: Namespace) -> Node:
    node = discover(Machine(options.root), options.service)
    if node.role != "server":
        raise NodeError("This node is an agent, and only servers have a keyring", "Run this on a server.")
    return node


def open_keyring(options: Namespace) -> Keyring:
    if options.keyring:
        machine, paths = Machine(), [os.path.abspath(options.keyring)]
    else:
        machine = Machine(options.root)
        paths = [keyring_path(f"{each.data_dir}/server") for each in DISTRIBUTIONS.values()]
        if not any(map(machine.exists, paths)):
            paths = [keyring_path(_server_node(options).server_dir)]
    path = next(filter(machine.exists, paths), None)
    if path is None:
        raise NodeError(
            f"There is no keyring at {paths[0]}", "The first rotation makes one. Name another with --keyring."
        )
    return Keyring(machine, path)


def add_keyring(parser: Parser) -> None:
    parser.examples(
        "sudo kubectl k3stoken keyring list", "sudo kubectl k3stoken keyring prune --older-than 365d --dry-run"
    )
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    listing = actions.add_parser("list", help="every token that is kept, without the passwords")
    listing.examples("sudo kubectl k3stoken keyring list -o json")
    add_no_headers(listing)
    show = actions.add_parser("show", help="one token, and on request its password")
    show.examples("(umask 077; sudo kubectl k3stoken keyring show 099d90cbee62 --reveal > old-token)")
    show.add_argument("fingerprint", metavar="FINGERPRINT")
    show.add_argument("--reveal", action="store_true", help="print the password alone")
    for action, run in ((listing, _list), (show, _show)):
        add_keyring_place(action)
        add_output(action)
        action.set_defaults(run=run)
    prune = actions.add_parser("prune", help="remove retired tokens that no snapshot on this server's disk needs")
    prune.examples("sudo kubectl k3stoken keyring prune --older-than 365d")
    prune.add_argument("--older-than", metavar="AGE", default="0", help="only tokens retired longer ago than this")
    add_node_place(prune)
    add_dry_run(prune)
    prune.set_defaults(run=_prune)


def _list(options: Namespace, console: Console) -> None:
    entries = open_keyring(options).facts["tokens"]
    if options.output != "text":
        console.structured(entries, options.output)
        return
    rows = [
        (e["fingerprint"], e["role"], e["state"], e["created"], e["retired"] or "<none>", str(len(e["snapshots"])))
        for e in entries
    ]
    console.table(
        [("FINGERPRINT", "ROLE", "STATE", "CREATED", "RETIRED", "SNAPSHOTS"), *rows], no_headers=options.no_headers
    )


def _show(options: Namespace, console: Console) -> None:
    keyring = open_keyring(options)
    entry = next((each for each in keyring.facts["tokens"] if each["fingerprint"] == options.fingerprint), None)
    if entry is None:
        raise InputError("The keyring has no token with that fingerprint", "See `kubectl k3stoken keyring list`.")
    if options.reveal:
        console.out.write(keyring.passwords[entry["fingerprint"]] + "\n")
    else:
        named = [f"{each['name']} on {each['node']}" for each in entry["snapshots"]]
        console.record({**entry, "snapshots": named} if options.output == "text" else entry, options.output)


def _prune(options: Namespace, console: Console) -> None:
    server = Server(_server_node(options), Clock())
    pruning = prune_keyring(server, parse_duration(options.older_than), dry_run=bool(options.dry_run))
    console.data(*(f"{token} kept: {reason}" for token, reason in pruning.kept.items()))
    console.data(*(f"{token} removed" + (" (dry run)" if options.dry_run else "") for token in pruning.removed))
    console.say(*(f"warning: {warning}" for warning in pruning.warnings))
    if pruning.removed:
        console.say("Prune the other servers too, or the next run copies these back from them.")
