"""Run one of the collection's playbooks, from the same tree as this plugin."""

from __future__ import annotations

import dataclasses
import json
import os
import pathlib
import re
import shlex
import shutil
import sys
import tempfile
import typing as t
from argparse import ArgumentTypeError, Namespace

from ...module_utils._cluster.inventory_hosts import ADDRESS_TYPES, GROUPS, node_hosts
from ...module_utils._errors import ClusterError, InputError
from .._plugin_wording import WORDING_VARIABLE
from .child_process import run_child
from .commands import Parser
from .console import COLLECTION_ROOT, Console, UsageError
from .live.attach_view import watching
from .variable_flags import plugin_wording, variables_of

# Each flag's spellings, its value (None for a switch) and its help. --user is left to kubectl.
_PASSED_ON = {
    "-l --limit": ("PATTERN", "only these hosts"),
    "-u --ssh-user": ("USER", "connect as this user"),
    "--private-key --key-file": ("FILE", "with this SSH key"),
    "-k --ask-pass": (None, "prompt for the SSH password"),
    "--connection-password-file": ("FILE", "or read it from this file"),
    "--ssh-common-args": ("ARGS", "for ssh, sftp and scp, such as '-J bastion'"),
    "--ssh-extra-args": ("ARGS", "for ssh alone"),
    "-T --timeout": ("SECONDS", "for making a connection"),
    "-b --become": (None, "accepted, and always done"),
    "--become-user": ("USER", "(default: root)"),
    "--become-method": ("METHOD", "(default: sudo)"),
    "-K --ask-become-pass": (None, "prompt for that password"),
    "--become-password-file": ("FILE", "or read it from this file"),
    "--vault-id": ("ID", "a vault identity"),
    "-J --ask-vault-pass --ask-vault-password": (None, "prompt for the vault's password"),
    "--vault-password-file": ("FILE", "or read it from this file"),
    "-f --forks": ("COUNT", "how many hosts to work on at once"),
    "-e --extra-vars": ("VARS", "key=value, or @file"),
}
_MOST_VERBOSE = 6
# In advice. A run needs every host, and the other flags may hold secrets.
_NOT_REPEATED = ("--limit", "--extra-vars", "--ssh-common-args", "--ssh-extra-args")


def add_inventory(parser: Parser) -> None:
    """For --discover, the command needs kubectl's flags too."""
    hosts = parser.add_argument_group("the cluster's hosts")
    hosts.add_argument("-i", "--inventory", action="append", metavar="INVENTORY", help="an Ansible inventory")
    hosts.add_argument("--discover", action="store_true", help="the Nodes of the cluster that kubectl reaches")
    hosts.add_argument(
        "--address-type",
        action="append",
        choices=ADDRESS_TYPES,
        metavar="TYPE",
        help="with --discover: reach them at this, such as ExternalIP (default: InternalIP)",
    )
    group = parser.add_argument_group("with -i or --discover, passed on to ansible-playbook")
    for flags, (value, text) in _PASSED_ON.items():
        if value is None:
            group.add_argument(*flags.split(), dest=flags, action="store_true", help=text)
        else:
            kind = _count if value in ("COUNT", "SECONDS") else str
            group.add_argument(*flags.split(), dest=flags, action="append", type=kind, metavar=value, help=text)


def wants_fleet(options: Namespace) -> bool:
    """Whether the hosts are to be visited: those of -i, or of --discover."""
    if options.address_type and not options.discover:
        raise UsageError("--address-type is for the cluster's Nodes", "Add --discover.")
    return bool(options.inventory or options.discover)


def ansible_flags(options: Namespace) -> list[str]:
    """The flags that the user gave, as ansible-playbook spells them."""
    passed = []
    for flags in _PASSED_ON:
        given = getattr(options, flags)
        flag = next(each for each in flags.split() if each.startswith("--")).replace("--ssh-user", "--user")
        passed += [flag] if given is True else [f"{flag}={value}" for value in given or []]
    return passed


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
    if not wants_fleet(options):
        raise UsageError("No hosts were given", "Add -i INVENTORY, or --discover.")
    search_path = os.pathsep.join([os.path.dirname(sys.executable), console.environment.get("PATH", "")])
    program = shutil.which("ansible-playbook", path=search_path)
    if not program:
        raise InputError("ansible-playbook was not found", "Install it: pip install ansible-core.")
    wording = dataclasses.asdict(plugin_wording(name, host_flags(options)))
    variables = {**variables_of(options), **variables, WORDING_VARIABLE: wording}
    verbosity = min(options.verbosity, _MOST_VERBOSE)
    command = [program, *ansible_flags(options), *["--verbose"] * verbosity, *(["--check"] if check else [])]
    with tempfile.TemporaryDirectory(prefix="k3stoken-", ignore_cleanup_errors=True) as folder:
        os.makedirs(f"{folder}/ansible_collections/k3stoken")
        os.symlink(COLLECTION_ROOT, f"{folder}/ansible_collections/k3stoken/fleet")
        # Beside a playbook, a folder of this name comes first and leaves the user's own collection path alone.
        os.symlink(".", f"{folder}/collections")
        play = f"{folder}/k3stoken.fleet.{name}.yml"
        pathlib.Path(play).write_text(f"- ansible.builtin.import_playbook: k3stoken.fleet.{name}\n", encoding="utf-8")
        environment = {
            "ANSIBLE_LOCAL_TEMP": folder,  # So that Ansible's own files go with ours.
            "PYTHONWARNINGS": "ignore:DSA is deprecated",  # Ansible's own import, with a newer `cryptography`.
            **console.environment,
            "TMPDIR": folder,
            "ANSIBLE_STDOUT_CALLBACK": "k3stoken.fleet._steps",
            "ANSIBLE_INVENTORY_UNPARSED_FAILED": "true",
        }
        if options.discover:
            # First, so that the variables of -i count for more. Ansible gets the hosts, and none of the credentials.
            _write_for_ansible(f"{folder}/nodes.json", _discovered(options, console))
            command.append(f"--inventory={folder}/nodes.json")
            environment["ANSIBLE_INVENTORY_ANY_UNPARSED_IS_FAILED"] = "true"
        command += [f"--inventory={inventory}" for inventory in options.inventory or []]
        with tempfile.TemporaryFile(buffering=0) as private:  # It has no name, so not even a kill leaves the token.
            if new_token is not None:
                private.write(os.fsencode(new_token))
                variables = {**variables, "__k3stoken_new_token_descriptor": private.fileno()}
            given = {name: value for name, value in variables.items() if value is not None}
            _write_for_ansible(f"{folder}/vars.json", given)
            command += ["-e", f"@{folder}/vars.json", play]
            with watching(console, quiet=quiet) as (added, streams):
                return int(
                    run_child(command, env={**environment, **added}, pass_fds=[private.fileno()], **streams) != 0
                )


def _count(text: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]{0,5}", text):
        raise ArgumentTypeError("it must be a whole number, 1 or more")
    return int(text)


def _discovered(options: Namespace, console: Console) -> dict[str, t.Any]:
    from .kubectl_flags import connect

    connection = connect(options, console)
    found = node_hosts(connection, options.address_type or ADDRESS_TYPES)
    groups = {
        group: {"hosts": {host.name: host.variables for host in found.hosts if host.group == group}} for group in GROUPS
    }
    if not groups["server"]["hosts"] and not options.inventory:
        raise ClusterError(
            f"No Node of {connection.url} is a server, as where servers run with --disable-agent",
            "Add an inventory of the servers with -i.",
        )
    counts = ", ".join(f"{group}s: {len(each['hosts'])}" for group, each in groups.items())
    console.say(f"The hosts are the Nodes of {connection.url} ({counts}).", *found.warnings)
    return groups


def _write_for_ansible(path: str, data: object) -> None:
    """As JSON: in YAML, ansible-core 2.19 and later read `!unsafe "007"` as a number."""
    pathlib.Path(path).write_text(json.dumps(_unsafe(data)), encoding="utf-8")


def _unsafe(value: object) -> object:
    """Marked, so that Ansible takes no text for a template."""
    if isinstance(value, dict):
        return {key: _unsafe(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_unsafe, value))
    return {"__ansible_unsafe": value} if isinstance(value, str) else value


def host_flags(options: Namespace) -> str:
    """The flags that name the cluster and reach its hosts."""
    words = [word for inventory in options.inventory or () for word in ("-i", inventory)]
    if options.discover:
        named = {"--kubeconfig": options.kubeconfig, "--context": options.context, "--cluster": options.cluster}
        if (
            getattr(options, "host", None) or options.root or options.data_dir
        ):  # To rotate, these say nothing of which Nodes.
            named = {"--kubeconfig": "FILE"}
        words += ["--discover", *(f"{flag}={value}" for flag, value in named.items() if value)]
        words += [f"--address-type={kind}" for kind in options.address_type or ()]
    passed = (flag for flag in ansible_flags(options) if not flag.startswith(_NOT_REPEATED))
    return shlex.join([*words, *(re.sub(r"^--user=", "--ssh-user=", flag) for flag in passed)])
