"""restore: a fleet from a snapshot, through the playbook, once the user has agreed to its plan."""

from __future__ import annotations

import os
import tempfile
import typing as t
from argparse import Namespace

from .commands import Parser
from .console import Console
from .kube import add_kube
from .options import add_allow_managed
from .playbooks import add_inventory, run_playbook
from .spelling import refuse_idle_kube_flags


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
    parser.add_argument("-y", "--yes", action="store_true", help="do not ask")
    parser.add_argument("--check", "--dry-run", action="store_true", help="only print the plan")
    parser.add_argument("--take-over", metavar="RUN", help="take the lock of this dead run")
    add_allow_managed(parser)
    add_inventory(parser)
    add_kube(parser)
    parser.set_defaults(run=_restore)


def _restore(options: Namespace, console: Console) -> int:
    refuse_idle_kube_flags(options)
    token = console.token(None, options.token_file)
    variables = {
        "k3stoken_snapshot": options.snapshot,
        "k3stoken_snapshot_src": options.snapshot_src and os.path.abspath(options.snapshot_src),
        "k3stoken_keep_snapshot_token": options.keep_snapshot_token or None,
        "k3stoken_restore_again": options.again or None,
        "k3stoken_take_over": options.take_over,
        "k3stoken_allow_managed": options.allow_managed or None,
    }

    def run(more: t.Mapping[str, object], *, check: bool) -> int:
        return run_playbook("restore", options, console, {**variables, **more}, new_token=token, check=check)

    if options.check or options.yes or not console.source.isatty():
        return run({"k3stoken_confirm": options.yes or None}, check=options.check)
    with tempfile.NamedTemporaryFile(prefix="k3stoken-") as shown:
        tied = {"__k3stoken_consent_file": shown.name, "k3stoken_confirm": True}
        if run(tied, check=True):
            return 1
        if os.path.getsize(shown.name):
            console.say("Type yes to carry out this plan:")
            if console.source.readline().strip().lower() != "yes":
                console.say("Nothing was changed.")
                return 1
        return run(tied, check=False)
