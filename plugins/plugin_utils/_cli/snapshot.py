"""snapshot: which token opens a snapshot, and how to restore it."""

from __future__ import annotations

import os
import shlex
from argparse import Namespace

from ...module_utils._distribution import DISTRIBUTIONS, K3S
from ...module_utils._errors import NodeError
from ...module_utils._node.machine import Machine
from ...module_utils._snapshots.snapshot import Snapshot, read_snapshot
from ...module_utils._tokens.formats import parse_token
from .commands import Parser
from .console import Console
from .keyring import add_keyring_place, open_keyring
from .options import add_output, add_token_file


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
