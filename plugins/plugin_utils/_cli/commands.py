"""The table of commands. A command's file is imported only when it runs, which keeps the plugin quick to start."""

from __future__ import annotations

import argparse
import importlib
import re
import typing as t

from .console import UsageError

# The name, the file with its `add_<name>` function, and what it does.
COMMANDS = {
    "status": ("status", "Show each token's age and holders, and any run that is not finished"),
    "create": ("bootstrap_tokens", "Create a bootstrap token, and print it"),
    "list": ("bootstrap_tokens", "List the bootstrap tokens, without their secrets"),
    "delete": ("bootstrap_tokens", "Delete bootstrap tokens"),
    "prune": ("bootstrap_tokens", "Delete the bootstrap tokens that have expired or are malformed"),
    "generate": ("offline_commands", "Print a new bootstrap token, without creating it"),
    "rotate": ("rotate", "Rotate the server token, of a whole fleet or through one server"),
    "sync": ("rotate", "Bring every node to the token that the datastore has"),
    "restore": ("restore", "Restore a fleet from a snapshot, whichever token that needs"),
    "revoke": ("revoke", "Revoke nodes, or recover from a leaked token or kubeconfig"),
    "node": ("node", "Show or rewrite the token in this machine's own files"),
    "verify": ("verify_and_whoami", "Ask a server whether it accepts a token, and as what"),
    "whoami": ("verify_and_whoami", "Show the user and groups of the kubeconfig, or of a token"),
    "audit": ("audit", "Find exposed, stale and weak tokens, and servers that would not start again"),
    "snapshot": ("snapshot", "Say which token opens an etcd snapshot or a sqlite database"),
    "keyring": ("keyring", "List, show or prune the tokens that a server has kept"),
    "inspect": ("offline_commands", "Show what a token is made of, without its secret"),
    "ca-hash": ("offline_commands", "Print the CA hash of a certificate file or a server"),
    "cluster-info": ("cluster_info", "Publish or verify the signatures of kube-public/cluster-info"),
    "credential": ("credential", "Act as an exec credential plugin for a bootstrap token"),
    "completion": ("completion", "Print the helper through which kubectl completes these commands"),
}


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: t.Any) -> None:
        super().__init__(**options, formatter_class=_Formatter, allow_abbrev=False)

    def examples(self, *lines: str) -> None:
        self.epilog = "examples:\n" + "\n".join(f"  {line}" for line in lines)

    def subcommands(self) -> t.Mapping[str, Parser]:
        return next((each.choices for each in self._actions if isinstance(each, argparse._SubParsersAction)), {})

    def error(self, message: str) -> t.NoReturn:
        # argparse quotes what it did not understand, and that may be a token.
        if message.startswith("unrecognized arguments"):
            message = "too many arguments"
        message = re.sub(
            r"(invalid [\w ]+:|explicit argument) .*?( \(choose from [^()]*\))?$", r"\1\2", message, flags=re.S
        )
        raise UsageError(message, f"See `{self.prog} --help`.")


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=32, width=100)


def parser_for(name: str) -> Parser:
    file, summary = COMMANDS[name]
    parser = Parser(prog=f"kubectl k3stoken {name}", description=f"{summary}.")
    getattr(importlib.import_module(f".{file}", __package__), f"add_{name.replace('-', '_')}")(parser)
    for each in parser.subcommands().values() or [parser]:
        each.add_argument(
            "-v", "--v", dest="verbosity", type=int, default=0, metavar="N", help="how much Ansible prints; also -vvv"
        )
    return parser
