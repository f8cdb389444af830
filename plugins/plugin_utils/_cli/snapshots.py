"""snapshot and keyring: which token opens a snapshot, and the tokens that are kept for that."""

from __future__ import annotations

import os
import shlex
from argparse import Namespace

from ...module_utils._clock import Clock
from ...module_utils._distribution import DISTRIBUTIONS, K3S
from ...module_utils._errors import InputError, NodeError
from ...module_utils._node.discovery import Node, discover
from ...module_utils._node.machine import Machine
from ...module_utils._rotation.keyring import Keyring, keyring_path
from ...module_utils._rotation.local_snapshots import prune_keyring
from ...module_utils._rotation.server import Server
from ...module_utils._snapshots.snapshot import Snapshot, read_snapshot
from ...module_utils._tokens.durations import parse_duration
from ...module_utils._tokens.formats import parse_token
from .commands import Parser
from .console import Console
from .options import add_dry_run, add_node_place, add_output, add_token_file


def _add_keyring_place(parser: Parser) -> None:
    parser.add_argument("--keyring", metavar="FILE", help="a keyring file (default: this server's)")
    add_node_place(parser)


def _server_node(options: Namespace) -> Node:
    node = discover(Machine(options.root), options.service)
    if node.role != "server":
        raise NodeError("This node is an agent, and only servers have a keyring", "Run this on a server.")
    return node


def _keyring(options: Namespace) -> Keyring:
    if options.keyring:
        machine, paths = Machine(), [os.path.abspath(options.keyring)]
    else:
        machine, paths = (
            Machine(options.root),
            [keyring_path(f"{each.data_dir}/server") for each in DISTRIBUTIONS.values()],
        )
        if not any(map(machine.exists, paths)):
            paths = [keyring_path(_server_node(options).server_dir)]
    path = next(filter(machine.exists, paths), None)
    if path is None:
        raise NodeError(
            f"There is no keyring at {paths[0]}", "The first rotation makes one. Name another with --keyring."
        )
    return Keyring(machine, path)


def add_snapshot(parser: Parser) -> None:
    parser.examples(
        "sudo kubectl k3stoken snapshot /var/lib/rancher/k3s/server/db/snapshots/etcd-snapshot-s1-1797547405",
        "kubectl k3stoken snapshot state.db --token-file old-token -o json",
    )
    parser.add_argument("file", metavar="FILE", help="an etcd snapshot or a sqlite database, plain or zipped")
    add_token_file(parser)
    _add_keyring_place(parser)
    add_output(parser)
    parser.set_defaults(run=_snapshot)


def _snapshot(options: Namespace, console: Console) -> int:
    given = console.token(None, options.token_file)
    snapshot = read_snapshot(options.file)
    passwords = [parse_token(given).secret] if given else []
    if not given:
        try:
            passwords = list(_keyring(options).passwords.values())
        except NodeError as error:
            if options.keyring:
                raise
            console.say(f"No token was tried. {error.cause}. Give one with --token-file, or a keyring with --keyring.")
    opener = snapshot.opened_by(passwords)
    fingerprint = opener or min(snapshot.live)
    fields = {
        "kind": snapshot.kind,
        "fingerprint": fingerprint,
        "superseded": snapshot.superseded,
        "opens": bool(opener) if passwords else None,
        "restore": _restore_commands(snapshot, fingerprint, options) if opener else [],
    }
    if len(snapshot.live) > 1:
        console.say(f"warning: it was taken in the middle of a rotation, and has the keys {', '.join(snapshot.live)}.")
    if options.output != "text":
        console.structured(fields, options.output)
    else:
        console.record({key: value for key, value in fields.items() if key != "restore"}, "text")
        if opener:
            console.data(
                "",
                "To restore it: stop every server, take `server:` out of this one's configuration, and run",
            )
            console.data(*(f"  {command}" for command in _restore_commands(snapshot, fingerprint, options)))
    return int(bool(passwords) and not opener)


def _restore_commands(snapshot: Snapshot, fingerprint: str, options: Namespace) -> list[str]:
    machine = Machine(options.root)
    distribution = next((each for each in DISTRIBUTIONS.values() if os.path.isdir(machine.locate(each.data_dir))), K3S)
    path, commands = os.path.abspath(options.file), []
    token_file = "/root/restore-token" if options.token_file in (None, "-") else os.path.abspath(options.token_file)
    if not options.token_file:
        named = f" --keyring {shlex.quote(os.path.abspath(options.keyring))}" if options.keyring else ""
        commands.append(f"(umask 077; kubectl k3stoken keyring show {fingerprint} --reveal{named} > {token_file})")
    if snapshot.kind == "etcd":
        restore = ["--cluster-reset", f"--cluster-reset-restore-path={path}", f"--token-file={token_file}"]
        return [*commands, shlex.join([distribution.name, "server", *restore])]
    server = f"{distribution.data_dir}/server"
    unpack = "unzip -p" if path.endswith(".zip") else "cat"
    commands.append(f"cd {server} && mv db db-before-restore && mv cred/passwd db-before-restore/ && mkdir -m 700 db")
    for ending in ("", "-wal") if os.path.exists(f"{path}-wal") else ("",):
        commands.append(f"{unpack} {shlex.quote(path + ending)} > {server}/db/state.db{ending}")
    return [*commands, f"kubectl k3stoken node set-token --token-file {shlex.quote(token_file)}"]


def add_keyring(parser: Parser) -> None:
    parser.examples(
        "sudo kubectl k3stoken keyring list", "sudo kubectl k3stoken keyring prune --older-than 365d --dry-run"
    )
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    listing = actions.add_parser("list", help="every token that is kept, without the passwords")
    listing.examples("sudo kubectl k3stoken keyring list -o json")
    show = actions.add_parser("show", help="one token, and on request its password")
    show.examples("(umask 077; sudo kubectl k3stoken keyring show 099d90cbee62 --reveal > old-token)")
    show.add_argument("fingerprint", metavar="FINGERPRINT")
    show.add_argument("--reveal", action="store_true", help="print the password alone")
    for action, run in ((listing, _list), (show, _show)):
        _add_keyring_place(action)
        add_output(action)
        action.set_defaults(run=run)
    prune = actions.add_parser("prune", help="remove retired tokens that no snapshot on this server's disk needs")
    prune.examples("sudo kubectl k3stoken keyring prune --older-than 365d")
    prune.add_argument("--older-than", metavar="AGE", default="0", help="only tokens retired longer ago than this")
    add_node_place(prune)
    add_dry_run(prune)
    prune.set_defaults(run=_prune)


def _list(options: Namespace, console: Console) -> None:
    entries = _keyring(options).facts["tokens"]
    if options.output != "text":
        console.structured(entries, options.output)
        return
    rows = [
        (e["fingerprint"], e["role"], e["state"], e["created"], e["retired"] or "<none>", str(len(e["snapshots"])))
        for e in entries
    ]
    console.table([("FINGERPRINT", "ROLE", "STATE", "CREATED", "RETIRED", "SNAPSHOTS"), *rows])


def _show(options: Namespace, console: Console) -> None:
    keyring = _keyring(options)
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
    pruning = prune_keyring(server, parse_duration(options.older_than), dry_run=options.dry_run)
    console.data(*(f"{token} kept: {reason}" for token, reason in pruning.kept.items()))
    console.data(*(f"{token} removed" + (" (dry run)" if options.dry_run else "") for token in pruning.removed))
    console.say(*(f"warning: {warning}" for warning in pruning.warnings))
    if pruning.removed:
        console.say("Prune the other servers too, or the next run copies these back from them.")
