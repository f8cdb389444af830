"""The commands that show their plan, and carry it out only once the user has agreed."""

from __future__ import annotations

import os
import tempfile
import typing as t
from argparse import Namespace

from .commands import Parser
from .console import Console
from .flag_parsing import refuse_idle_kube_flags
from .kubectl_flags import add_kube
from .run_playbook import add_inventory, run_playbook
from .shared_flags import add_allow_managed


def add_confirmation(parser: Parser) -> None:
    parser.add_argument("-y", "--yes", action="store_true", help="do not ask")
    parser.add_argument("--check", "--dry-run", action="store_true", help="only print the plan")
    parser.add_argument("--take-over", metavar="RUN", help="take the lock of this dead run")
    add_allow_managed(parser)
    add_inventory(parser)
    add_kube(parser)


def run_once_confirmed(
    job: str, options: Namespace, console: Console, own: t.Mapping[str, object], token: str | None = None
) -> int:
    refuse_idle_kube_flags(options)
    variables = {
        **own,
        "k3stoken_take_over": options.take_over,
        "k3stoken_allow_managed": options.allow_managed or None,
    }

    def run(more: t.Mapping[str, object], *, check: bool) -> int:
        return run_playbook(job, options, console, {**variables, **more}, new_token=token, check=check)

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
