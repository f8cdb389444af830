"""snapshot: which token opens a snapshot, and how to restore it."""

from __future__ import annotations

import os
import shlex
from argparse import Namespace

from ...module_utils._errors import NodeError
from ...module_utils._node.files_and_commands import Machine
from ...module_utils._node.find_k3s_service import discover, distribution_with_data
from ...module_utils._snapshots.read_snapshot import Snapshot, read_snapshot
from ...module_utils._snapshots.sqlite_restore_command import sqlite_restore
from ...module_utils._tokens.token_formats import parse_token
from .commands import Parser
from .console import Console
from .keyring import add_keyring_place, open_keyring
from .shared_flags import add_output, add_token_file


def add_snapshot(parser: Parser) -> None:
    parser.examples(
        "sudo kubectl k3stoken snapshot /var/lib/rancher/k3s/server/db/snapshots/etcd-snapshot-s1-1797547405",
        "kubectl k3stoken snapshot state.db --token-file old-token -o json",
    )
    parser.add_argument("file", metavar="FILE", help="an etcd snapshot or a sqlite database, plain or zipped")
    add_token_file(parser)
    add_keyring_place(parser)
    add_output(parser)
    parser.set_defaults(run=_snapshot)


def _snapshot(options: Namespace, console: Console) -> int:
    given = console.token(None, options.token_file)
    snapshot = read_snapshot(options.file)
    passwords = [parse_token(given).secret] if given else []
    if not given:
        try:
            passwords = list(open_keyring(options).passwords.values())
        except NodeError as error:
            if options.keyring:
                raise
            console.say(f"No token was tried. {error.cause}. Give one with --token-file, or a keyring with --keyring.")
    opener = snapshot.opened_by(passwords)
    fingerprint = opener or min(snapshot.live)
    restore = _restore_commands(snapshot, fingerprint, options) if opener else []
    fields = {
        "kind": snapshot.kind,
        "fingerprint": fingerprint,
        "superseded": snapshot.superseded,
        "opens": bool(opener) if passwords else None,
        "restore": restore,
    }
    if len(snapshot.live) > 1:
        console.say(f"warning: it was taken in the middle of a rotation, and has the keys {', '.join(snapshot.live)}.")
    if options.output != "text":
        console.structured(fields, options.output)
    else:
        console.record({key: value for key, value in fields.items() if key != "restore"}, "text")
        if restore:
            console.data("", "To restore the cluster from it:", f"  {_fleet_command(options)}")
    return int(bool(passwords) and not opener)


def _fleet_command(options: Namespace) -> str:
    words = ["kubectl", "k3stoken", "restore", "-i", "INVENTORY", f"--snapshot-src={os.path.abspath(options.file)}"]
    if options.token_file:
        words.append(f"--token-file={'-' if options.token_file == '-' else os.path.abspath(options.token_file)}")
    return shlex.join(words)


def _restore_commands(snapshot: Snapshot, fingerprint: str, options: Namespace) -> list[str]:
    """Scripts run those of sqlite, on the stopped server itself."""
    if snapshot.kind == "etcd":
        return [_fleet_command(options)]
    machine, path = Machine(options.root), os.path.abspath(options.file)
    try:
        data_dir = discover(machine, options.service).data_dir
    except NodeError:
        data_dir = distribution_with_data(machine).data_dir
    plugin = ["kubectl", "k3stoken"]
    place = [f"--root={machine.root}"] if machine.root != "/" else []
    place += [f"--service={options.service}"] if options.service else []
    token_file, commands = machine.locate("/root/restore-token"), []
    if options.token_file == "-":
        commands.append(f"(umask 077; cat > {shlex.quote(token_file)})  # Give it the token, then press Ctrl-D.")
    elif options.token_file:
        token_file = os.path.abspath(options.token_file)
    else:
        named = [f"--keyring={os.path.abspath(options.keyring)}"] if options.keyring else place
        reveal = shlex.join([*plugin, "keyring", "show", fingerprint, "--reveal", *named])
        commands.append(f"(umask 077; {reveal} > {shlex.quote(token_file)})")
    restore = sqlite_restore(path, machine.locate(data_dir))
    set_token = shlex.join([*plugin, "node", "set-token", f"--token-file={token_file}", *place])
    return [*commands, f"{restore} && {set_token}"]
