"""Run one of the collection's playbooks, from the same tree as this plugin."""

from __future__ import annotations

import os
import pathlib
import shutil
import subprocess
import sys
import tempfile
import typing as t
from argparse import Namespace

from ...module_utils._errors import InputError
from .child import run_child
from .commands import Parser
from .console import COLLECTION_ROOT, Console

_PASSED_ON = {
    "--limit": ("-l", "PATTERN", "only these hosts"),
    "--ssh-user": ("-u", "USER", "connect as this user"),
    "--extra-vars": ("-e", "VARS", "key=value, or @file"),
    "--vault-password-file": (None, "FILE", "the vault's password file"),
}
_SWITCHES = {"--ask-become-pass": "-K", "--ask-vault-pass": "-J"}


def add_inventory(parser: Parser, *, required: bool = False) -> None:
    group = parser.add_argument_group("with an inventory, passed on to ansible-playbook")
    group.add_argument(
        "-i", "--inventory", required=required, action="append", metavar="INVENTORY", help="the cluster's hosts"
    )
    for flag, (short, value, text) in _PASSED_ON.items():
        group.add_argument(*filter(None, (short, flag)), action="append", default=[], metavar=value, help=text)
    for flag, short in _SWITCHES.items():
        group.add_argument(short, flag, action="store_true", help="prompt for that password")


def wants_fleet(options: Namespace) -> bool:
    """Whether the hosts are to be visited: those of -i, or of --discover."""
    return bool(options.inventory or getattr(options, "discover", False))


def run_playbook(
    name: str,
    options: Namespace,
    console: Console,
    variables: t.Mapping[str, object],
    *,
    new_token: str | None = None,
    check: bool = False,
    quiet: bool = False,
) -> int:
    search_path = os.pathsep.join([os.path.dirname(sys.executable), console.environment.get("PATH", "")])
    program = shutil.which("ansible-playbook", path=search_path)
    if not program:
        raise InputError("ansible-playbook was not found", "Install it: pip install ansible-core.")
    command = [
        program,
        *(f"--inventory={inventory}" for inventory in options.inventory),
        *(["--check"] if check else []),
    ]
    command += [
        f"{flag.replace('ssh-', '')}={value}" for flag in _PASSED_ON for value in getattr(options, _name_of(flag))
    ]
    command += [flag for flag in _SWITCHES if getattr(options, _name_of(flag))]
    with tempfile.TemporaryDirectory(prefix="k3stoken-", ignore_cleanup_errors=True) as folder:
        os.makedirs(f"{folder}/ansible_collections/k3stoken")
        os.symlink(COLLECTION_ROOT, f"{folder}/ansible_collections/k3stoken/fleet")
        # Beside a playbook, a folder of this name comes first and leaves the user's own collection path alone.
        os.symlink(".", f"{folder}/collections")
        play = f"{folder}/k3stoken.fleet.{name}.yml"
        pathlib.Path(play).write_text(f"- ansible.builtin.import_playbook: k3stoken.fleet.{name}\n", encoding="utf-8")
        environment = {
            "ANSIBLE_LOCAL_TEMP": folder,  # So that Ansible's own files go with ours.
            **console.environment,
            "TMPDIR": folder,
            "ANSIBLE_STDOUT_CALLBACK": "k3stoken.fleet._steps",
            "ANSIBLE_INVENTORY_UNPARSED_FAILED": "true",
        }
        with tempfile.TemporaryFile(buffering=0) as private:  # It has no name, so not even a kill leaves the token.
            if new_token is not None:
                private.write(os.fsencode(new_token))
                variables = {**variables, "__k3stoken_new_token_descriptor": private.fileno()}
            pathlib.Path(folder, "vars.yml").write_text(_as_yaml(variables), encoding="utf-8")
            command += ["-e", f"@{folder}/vars.yml", play]
            stdout = subprocess.DEVNULL if quiet else None
            return int(run_child(command, env=environment, stdout=stdout, pass_fds=[private.fileno()]) != 0)


def _name_of(flag: str) -> str:
    return flag[2:].replace("-", "_")


def _as_yaml(variables: t.Mapping[str, object]) -> str:
    """Marked unsafe, so that Ansible takes no value for a template."""
    import yaml

    class Dumper(yaml.SafeDumper):
        pass

    Dumper.add_representer(bytes, lambda dumper, data: dumper.represent_scalar("!unsafe", os.fsdecode(data), style='"'))
    given = {name: os.fsencode(v) if isinstance(v, str) else v for name, v in variables.items() if v is not None}
    return yaml.dump(given, Dumper=Dumper)
