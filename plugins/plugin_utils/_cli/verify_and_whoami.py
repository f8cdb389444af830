"""verify and whoami: ask the cluster about a credential."""

from __future__ import annotations

import contextlib
from argparse import Namespace

from ...module_utils._cluster import token_reviews
from ...module_utils._cluster.supervisor_client import Supervisor, vouched_ca
from ...module_utils._distribution import distribution_at
from ...module_utils._errors import InputError, K3sTokenError, TrustError
from ...module_utils._tokens.token_formats import parse_token
from .choose_server import ready_server_url
from .commands import Parser
from .console import Console
from .kubectl_flags import add_kube, connect, tokens_of
from .shared_flags import add_ca_hash, add_output, add_token


def add_verify(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken verify --token-file join-token",
        "kubectl k3stoken verify - --server https://10.0.0.11:6443 < /var/lib/rancher/k3s/server/token",
    )
    add_token(parser)
    parser.add_argument("-s", "--server", metavar="URL", help="the server's join URL (default: from the kubeconfig)")
    add_ca_hash(parser)
    add_output(parser)
    add_kube(parser, server=False)
    parser.set_defaults(run=_verify)


def _verify(options: Namespace, console: Console) -> int:
    token = parse_token(console.needed_token(options.token, options.token_file))
    url, ca_hash = options.server, token.ca_hash or options.ca_hash
    if url:
        distribution = distribution_at(url)
    else:
        connection = connect(options, console)
        identity = connection.identity
        url = ready_server_url(connection.api, identity.supervisor_url(), console)
        distribution, ca_hash = identity.distribution, ca_hash or identity.ca_hash
    try:
        roles, reason = token_reviews.accepted_roles(Supervisor(url, vouched_ca(url, ca_hash), distribution), token)
        if not roles and token.kind == "bootstrap":
            with contextlib.suppress(K3sTokenError):  # A kubeconfig only adds detail.
                connection = connect(options, console)
                if connection.identity.ca_hash == (ca_hash or connection.identity.ca_hash):
                    reason = (
                        token_reviews.why_refused(tokens_of(connection), token, connection.api.cluster_time()) or reason
                    )
    except TrustError as error:
        roles, reason = [], str(error)
    fields = {
        "server": url,
        "fingerprint": token.fingerprint,
        "accepted": bool(roles),
        "roles": roles,
        "reason": reason,
    }
    if options.output == "text":
        verdict = f"is accepted as {' and '.join(roles)} token" if roles else f"is not accepted: {reason}"
        console.data(f"At {url}, {token.fingerprint} {verdict}")
    else:
        console.structured(fields, options.output)
    return int(not roles)


def add_whoami(parser: Parser) -> None:
    parser.examples("kubectl k3stoken whoami", "kubectl k3stoken whoami --token-file join-token")
    add_token(parser)
    add_output(parser)
    add_kube(parser)
    parser.set_defaults(run=_whoami)


def _whoami(options: Namespace, console: Console) -> None:
    given = console.token(options.token, options.token_file)
    token = None if given is None else parse_token(given)
    if token and token.is_k10 and token.kind == "password":
        raise InputError("The API server does not know server and agent tokens", "Use `kubectl k3stoken verify`.")
    connection = connect(options, console)
    user = token_reviews.user_of_token(connection, token.secret) if token else token_reviews.own_user(connection)
    console.record(user._asdict(), options.output)
