"""restore: a fleet from a snapshot, through the playbook, once the user has agreed to its plan."""

from __future__ import annotations

import os
from argparse import Namespace

from .commands import Parser
from .confirmation import add_confirmation, run_once_confirmed
from .console import Console


def add_restore(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken restore -i inventory.yml --snapshot latest --check",
        "kubectl k3stoken restore -i inventory.yml --snapshot etcd-snapshot-s1-1797547405.zip",
        "kubectl k3stoken restore -i fresh-hosts.yml --snapshot-src ./snapshot --token-file its-token --yes",
    )
    parser.add_argument("--snapshot", metavar="NAME", help="a name or path on any server or in the bucket, or latest")
    parser.add_argument("--snapshot-src", metavar="FILE", help="a snapshot on this machine, in its place")
    parser.add_argument("--token-file", metavar="FILE", help="its token, or -, if no server's keyring has it")
    parser.add_argument("--keep-snapshot-token", action="store_true", help="do not return to the current tokens")
    parser.add_argument("--again", action="store_true", help="even if this snapshot was the last to be restored")
    parser.add_argument(
        "--restart-pods", action="store_true", help="then evict the pods that are older than the restore"
    )
    add_confirmation(parser)
    parser.set_defaults(run=_restore)


def _restore(options: Namespace, console: Console) -> int:
    token = console.token(None, options.token_file)
    variables = {
        "k3stoken_snapshot": options.snapshot,
        "k3stoken_snapshot_src": options.snapshot_src and os.path.abspath(options.snapshot_src),
        "k3stoken_keep_snapshot_token": options.keep_snapshot_token or None,
        "k3stoken_restore_again": options.again or None,
        "k3stoken_restart_pods": options.restart_pods or None,
    }
    return run_once_confirmed("restore", options, console, variables, token)
