"""create, list, delete and prune."""

from __future__ import annotations

import typing as t
from argparse import Namespace

from ...module_utils._cluster.bootstrap_tokens import BootstrapTokens, token_request_from
from ...module_utils._cluster.cluster_identity import UNKNOWN_CA
from ...module_utils._errors import ClusterError, InputError
from ...module_utils._tokens.bootstrap_tokens import BootstrapToken, id_of
from ...module_utils._tokens.durations import short_duration
from ...module_utils._tokens.timestamps import timestamp
from ...module_utils._tokens.token_formats import k10_bootstrap
from ...module_utils._urls import split_url
from .commands import Parser
from .console import Console, UsageError
from .kubectl_flags import add_kube, connect, tokens_of
from .shared_flags import add_ca_hash, add_dry_run, add_no_headers, add_output, add_token, add_token_file

_COLUMNS = ("TOKEN", "TTL", "EXPIRES", "USAGES", "DESCRIPTION", "EXTRA GROUPS", "NAME", "CREATED")
_K3S_COLUMNS = 6


def add_create(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken create --ttl 2h --description 'rack 7'",
        "kubectl k3stoken create --print-join-command",
        "kubectl k3stoken create --ttl 7d --print cloud-init --server-url https://k3s.example.com:6443",
    )
    add_token(parser)
    parser.add_argument(
        "--ttl", default="24h", help="how long it lives, such as 2h or 7d; 0 is for ever (default: 24h)"
    )
    parser.add_argument("--description", metavar="TEXT", help="what it is for")
    parser.add_argument("--name", help="a name, by which the k3s_token module finds it")
    parser.add_argument("--usages", action="append", metavar="LIST", help="authentication, signing (default: both)")
    parser.add_argument(
        "--groups", action="append", metavar="LIST", help="extra groups (default: default-node-token's)"
    )
    shown = parser.add_mutually_exclusive_group()
    shown.add_argument("--print", choices=["command", "config", "cloud-init"], help="print this for a new agent")
    shown.add_argument(
        "--print-join-command", dest="print", action="store_const", const="command", help="--print command"
    )
    add_output(shown, "name", "wide")
    parser.add_argument("--server-url", metavar="URL", help="the URL that agents join through (default: detected)")
    add_no_headers(parser)
    add_ca_hash(parser)
    add_dry_run(parser)
    add_kube(parser)
    parser.set_defaults(run=_create)


def _create(options: Namespace, console: Console) -> None:
    given = console.token(options.token, options.token_file)
    request = token_request_from(
        {**vars(options), "token": given, "usages": _split(options.usages), "groups": _split(options.groups)}
    )
    if options.output in ("name", "wide") and given is None and not options.dry_run:
        raise UsageError(f"-o {options.output} would not show the token that is made", "Use -o json, or give a token.")
    connection = connect(options, console)
    tokens = tokens_of(connection)
    if options.dry_run == "client":
        _show_draft(tokens.draft(request), tokens, options, console)
        return
    ca_hash = options.ca_hash or connection.identity.ca_hash
    if options.print and not ca_hash:
        raise ClusterError(UNKNOWN_CA, "Give its hash with --ca-hash.")
    url = None
    if options.print:
        from .choose_server import ready_server_url  # `list` is held to kubectl's speed.

        url = split_url(
            options.server_url or ready_server_url(connection.api, connection.identity.join_url(), console)
        ).geturl()
    token = tokens.create(request, dry_run=bool(options.dry_run))
    if options.dry_run:
        _show_draft(token, tokens, options, console)
        return
    text = k10_bootstrap(ca_hash, token.text) if ca_hash else token.text
    if not ca_hash:
        console.say(f"warning: {UNKNOWN_CA}. So the token has no K10 prefix, and agents cannot check the server.")
    if options.print:
        from .._templates import render  # Jinja2 is slow to import.

        identity = connection.identity
        console.out.write(
            render(options.print, distribution=identity.distribution, version=identity.version, url=url, token=text)
        )
    elif options.output == "text":
        console.data(text)
    else:
        _show([token], tokens.cluster_time(), options, console, single=True, **({} if given else {"token": text}))


def _show_draft(token: BootstrapToken, tokens: BootstrapTokens, options: Namespace, console: Console) -> None:
    console.say("This token would be created (dry run):")
    _show([token], tokens.cluster_time(), options, console, single=True)


def _split(values: list[str] | None) -> list[str] | None:
    return values and [part.strip() for value in values for part in value.split(",") if part.strip()]


def add_list(parser: Parser) -> None:
    parser.examples("kubectl k3stoken list", "kubectl k3stoken list -o json")
    add_output(parser, "name", "wide")
    add_no_headers(parser)
    add_kube(parser)
    parser.set_defaults(run=_list)


def _list(options: Namespace, console: Console) -> None:
    tokens = tokens_of(connect(options, console))
    _show(tokens.all(), tokens.cluster_time(), options, console)


def _show(
    tokens: t.Sequence[BootstrapToken],
    now: float,
    options: Namespace,
    console: Console,
    *,
    single: bool = False,
    **more: str,
) -> None:
    output = options.output
    if output == "name":
        console.data(*(token.id for token in tokens))
    elif output in ("json", "yaml"):
        described = [token.describe() for token in tokens]
        console.structured({**described[0], **more} if single else described, output)
    else:
        width = len(_COLUMNS) if output == "wide" else _K3S_COLUMNS
        console.table(
            [_COLUMNS[:width], *(_row(token, now)[:width] for token in tokens)], no_headers=options.no_headers
        )


def _row(token: BootstrapToken, now: float) -> tuple[str, ...]:
    ttl = "<forever>" if token.expires is None else short_duration(token.expires - now)
    return (
        token.id,
        "<invalid>" if token.problem else ttl,
        "<never>" if token.expires is None else timestamp(token.expires),
        ",".join(token.usages) or "<none>",
        f"invalid: {token.problem}" if token.problem else token.description or "<none>",
        ",".join(token.groups) or "<none>",
        token.name or "<none>",
        token.created or "<none>",
    )


def add_delete(parser: Parser) -> None:
    parser.examples("kubectl k3stoken delete abcdef 07401b", "kubectl k3stoken delete --token-file join-token")
    parser.add_argument("tokens", nargs="*", metavar="TOKEN", help="an id, a token or a K10 token, or -")
    add_token_file(parser)
    parser.add_argument("--ignore-not-found", action="store_true", help="take a token that is not there for deleted")
    _add_names_only(parser)
    add_dry_run(parser)
    add_kube(parser)
    parser.set_defaults(run=_delete)


def _delete(options: Namespace, console: Console) -> int:
    given = [console.needed_token(each, None) for each in options.tokens]
    given += [console.needed_token(None, options.token_file)] if options.token_file or not given else []
    ids = []
    for number, text in enumerate(given, 1):
        try:
            ids.append(id_of(text))
        except InputError:
            raise InputError(
                f"Argument {number} is neither a token's id nor a bootstrap token", "Nothing was deleted."
            ) from None
    tokens, status = tokens_of(connect(options, console)), 0
    for token_id in dict.fromkeys(ids):
        sent = options.dry_run in (False, "server")
        if tokens.delete(token_id, dry_run=bool(options.dry_run)) if sent else tokens.get(token_id):
            console.data(_deleted(token_id, options))
        elif not options.ignore_not_found:
            console.say(
                f'error: bootstrap token "{token_id}" not found. `kubectl k3stoken list` shows those that exist.'
            )
            status = 1
    return status


def add_prune(parser: Parser) -> None:
    parser.examples("kubectl k3stoken prune --dry-run")
    _add_names_only(parser)
    add_dry_run(parser)
    add_kube(parser)
    parser.set_defaults(run=_prune)


def _prune(options: Namespace, console: Console) -> None:
    for token, reason in tokens_of(connect(options, console)).prune(dry_run=bool(options.dry_run)):
        console.data(_deleted(token.id, options, f": {reason}"))


def _add_names_only(parser: Parser) -> None:
    parser.add_argument("-o", "--output", choices=["text", "name"], default="text", help="with name, only the ids")


def _deleted(token_id: str, options: Namespace, why: str = "") -> str:
    if options.output == "name":
        return token_id
    return f'bootstrap token "{token_id}" deleted' + (" (dry run)" if options.dry_run else "") + why
