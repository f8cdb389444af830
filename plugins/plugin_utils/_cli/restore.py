"""restore: a fleet from a snapshot, through the playbook, once the user has agreed to its plan."""

from __future__ import annotations

from argparse import Namespace

from .commands import Parser
from .confirmation import add_confirmation, run_once_confirmed
from .console import Console
from .variable_flags import absolute_path, add_switch, add_variable


def add_restore(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken restore -i inventory.yml --snapshot latest --check",
        "kubectl k3stoken restore -i inventory.yml --snapshot etcd-snapshot-s1-1797547405.zip",
        "kubectl k3stoken restore -i fresh-hosts.yml --snapshot-src ./snapshot --token-file its-token --yes",
    )
    add_variable(
        parser,
        "--snapshot",
        variable="snapshot",
        metavar="NAME",
        help="a name or path on any server or in the bucket, or latest",
    )
    add_variable(
        parser,
        "--snapshot-src",
        variable="snapshot_src",
        type=absolute_path,
        metavar="FILE",
        help="a snapshot on this machine, in its place",
    )
    parser.add_argument("--token-file", metavar="FILE", help="its token, or -, if no server's keyring has it")
    add_switch(
        parser, "--keep-snapshot-token", variable="keep_snapshot_token", help="do not return to the current tokens"
    )
    add_switch(parser, "--again", variable="restore_again", help="even if this snapshot was the last to be restored")
    add_switch(
        parser, "--restart-pods", variable="restart_pods", help="then evict the pods that are older than the restore"
    )
    add_confirmation(parser)
    parser.set_defaults(run=_restore)


def _restore(options: Namespace, console: Console) -> int:
    return run_once_confirmed("restore", options, console, console.token(None, options.token_file))
