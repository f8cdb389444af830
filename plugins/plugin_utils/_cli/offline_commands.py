"""The commands that need no cluster: generate, inspect and ca-hash."""

from __future__ import annotations

import re
from argparse import Namespace

from ...module_utils._tokens.text_files import decode_text, within_limit
from ...module_utils._tokens.token_formats import generate_bootstrap_token, parse_token
from .commands import Parser
from .console import Console
from .shared_flags import add_output, add_token, add_unused_k3s_flags

_CA_FILE_LIMIT = 1024 * 1024
_MORE_THAN_A_TOKEN = re.compile(r"""\s|^['"]|^\w+_TOKEN=|.K10[0-9a-f]{64}::|^https?://""")


def add_generate(parser: Parser) -> None:
    parser.examples("kubectl k3stoken generate")
    add_unused_k3s_flags(parser)
    parser.set_defaults(run=lambda options, console: console.data(generate_bootstrap_token()))


def add_inspect(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken inspect --token-file /var/lib/rancher/k3s/server/token",
        "kubectl k3stoken generate | kubectl k3stoken inspect - -o json",
    )
    add_token(parser)
    add_output(parser)
    parser.set_defaults(run=_inspect)


def _inspect(options: Namespace, console: Console) -> None:
    token = parse_token(console.needed_token(options.token, options.token_file))
    if _MORE_THAN_A_TOKEN.search(token.text) or not token.text.isprintable():
        console.say(
            "warning: this has white space, quotes or other text that tokens seldom have. All of it was taken for "
            "the token, as k3s would."
        )
    fields = {
        "kind": token.kind,
        "ca_hash": token.ca_hash or None,
        "username": token.username or None,
        "id": token.id,
        "fingerprint": token.fingerprint,
    }
    console.record(fields, options.output)


def add_ca_hash(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken ca-hash /var/lib/rancher/k3s/server/tls/server-ca.crt",
        "kubectl k3stoken ca-hash --server https://k3s.example.com:6443",
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", metavar="FILE", help="a PEM file, or - for standard input")
    source.add_argument("-s", "--server", metavar="URL", help="ask this server, and take its word for it")
    parser.set_defaults(run=_ca_hash)


def _ca_hash(options: Namespace, console: Console) -> None:
    from ...module_utils._cluster.supervisor_client import fetch_ca
    from ...module_utils._tokens.ca_hash import as_k3s_writes, ca_hash

    if options.file is None:
        console.data(ca_hash(fetch_ca(options.server, None)))
        return
    pem = within_limit(console.read(options.file, _CA_FILE_LIMIT), options.file, _CA_FILE_LIMIT)
    text = decode_text(pem, options.file).encode() if b"\0" in pem else pem
    found, usual = ca_hash(text), ca_hash(as_k3s_writes(text))
    console.data(found)
    if found != usual:
        console.say(
            "warning: the hash is of the file's bytes, and these are not as k3s writes them, as after pasting or "
            "saving on Windows.",
            f"Unless the server's own file is the same, byte for byte, its hash is {usual}.",
        )
