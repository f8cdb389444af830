"""Options that several commands share."""

from __future__ import annotations

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ActionsContainer

from .console import Console
from .flag_parsing import dry_run_of
from .variable_flags import add_switch

_JWT = r"eyJ[\w-]+\.[\w-]+\.[\w-]+"


def add_token(parser: ArgumentParser) -> None:
    parser.add_argument("token", nargs="?", metavar="TOKEN", help="the token, or - to read it from standard input")
    add_token_file(parser)


def add_token_file(parser: ArgumentParser) -> None:
    parser.add_argument("--token-file", metavar="FILE", help="read the token from this file")


def explain_bearer_token(options: Namespace, console: Console) -> None:
    """--token is kubectl's, and people who give it often mean the join token."""
    given = vars(options)
    bearer = given.get("api_key")
    if not bearer or re.fullmatch(_JWT, bearer):
        return
    said = "warning: --token is taken as by kubectl: a bearer token to log in to the API with, not a join token."
    if "token_file" in given and not any(given.get(name) for name in ("token", "tokens", "token_file")):
        console.say(f"{said} Give a join token as an argument, or with --token-file.")
    elif bearer.startswith("K10"):
        console.say(said)


def add_output(parser: _ActionsContainer, *more: str) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=lambda text: text.lower() or "text",
        choices=["text", "json", "yaml", *more],
        default="text",
        help="output format",
    )


def add_no_headers(parser: ArgumentParser) -> None:
    parser.add_argument("--no-headers", action="store_true", help="print a table's rows alone")


def add_dry_run(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--dry-run",
        nargs="?",
        const=True,
        default=False,
        type=dry_run_of,
        metavar="=client|server|none",
        help="say what would be done, and change nothing",
    )


def add_ca_hash(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--ca-hash", type=_ca_hash, metavar="HASH", help="the cluster's CA hash, where nothing else gives it"
    )


def _ca_hash(text: str) -> str:
    if not re.fullmatch(r"[0-9a-f]{64}", text):
        raise ArgumentTypeError("it must be 64 hex digits, as `ca-hash` prints them")
    return text


def add_data_dir(parser: ArgumentParser) -> None:
    parser.add_argument("-d", "--data-dir", metavar="DIR", help="k3s's data directory [$K3S_DATA_DIR]")


def add_unused_k3s_flags(parser: ArgumentParser) -> None:
    """`k3s token` takes these everywhere, so scripts pass them."""
    parser.add_argument("-d", "--data-dir", metavar="DIR", help="accepted as by `k3s token`, and not needed")
    parser.add_argument("--kubeconfig", metavar="FILE", help="accepted as by `k3s token`, and not needed")


def add_allow_managed(parser: ArgumentParser) -> None:
    add_switch(
        parser, "--allow-managed", variable="allow_managed", help="go on where Rancher, Harvester or NixOS owns a node"
    )


def add_node_place(parser: ArgumentParser) -> None:
    parser.add_argument("--root", metavar="DIR", default="/", help="the folder that holds the node's files")
    parser.add_argument("--service", metavar="NAME", help="the service, on a host that has several")
