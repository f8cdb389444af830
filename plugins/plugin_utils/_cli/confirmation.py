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
from .variable_flags import add_switch, add_variable


def add_confirmation(parser: Parser) -> None:
    add_switch(parser, "-y", "--yes", variable="confirm", help="do not ask")
    parser.add_argument("--check", "--dry-run", action="store_true", help="only print the plan")
    add_variable(parser, "--take-over", variable="take_over", metavar="RUN", help="take the lock of this dead run")
    add_allow_managed(parser)
    add_inventory(parser)
    add_kube(parser)


def run_once_confirmed(job: str, options: Namespace, console: Console, token: str | None = None) -> int:
    refuse_idle_kube_flags(options)

    def run(variables: t.Mapping[str, object], *, check: bool) -> int:
        return run_playbook(job, options, console, variables, new_token=token, check=check)

    if options.check or options.k3stoken_confirm or not console.source.isatty():
        return run({}, check=options.check)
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
