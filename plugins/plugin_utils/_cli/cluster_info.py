"""cluster-info: the signatures that let a bootstrap token vouch for a cluster."""

from __future__ import annotations

from argparse import Namespace

from ...module_utils._cluster import cluster_info
from ...module_utils._cluster.kube.api import Api
from ...module_utils._cluster.kube.config import read_document
from ...module_utils._errors import ClusterError
from ...module_utils._tokens.bootstrap_tokens import bootstrap_text
from ...module_utils._urls import split_url
from .choose_server import ready_server_url
from .commands import Parser
from .console import Console
from .kubectl_flags import add_kube, connect, tokens_of
from .shared_flags import add_dry_run, add_token


def add_cluster_info(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken cluster-info publish", "kubectl k3stoken cluster-info verify --token-file join-token"
    )
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    publish = actions.add_parser("publish", help="sign it with every token that has the signing usage")
    publish.examples("kubectl k3stoken cluster-info publish --server-url https://k3s.example.com:6443")
    publish.add_argument("--server-url", metavar="URL", help="the API's URL (default: as published, else detected)")
    add_dry_run(publish)
    add_kube(publish)
    publish.set_defaults(run=_publish)
    verify = actions.add_parser("verify", help="check a token's signature, and print the kubeconfig that it signs")
    verify.examples("kubectl k3stoken cluster-info verify --token-file join-token -f cluster-info.yaml")
    add_token(verify)
    verify.add_argument("-f", "--file", help="the ConfigMap as YAML or JSON (default: from the cluster)")
    add_kube(verify)
    verify.set_defaults(run=_verify)


def _publish(options: Namespace, console: Console) -> None:
    connection = connect(options, console)
    url = options.server_url and split_url(options.server_url).geturl()
    if not url and not _is_published(connection.api):
        url = ready_server_url(connection.api, connection.identity.api_url(), console)
    tokens = tokens_of(connection).all()
    changed, ids = cluster_info.publish(connection.api, connection.identity, tokens, url, dry_run=bool(options.dry_run))
    verb = "unchanged" if not changed else "published (dry run)" if options.dry_run else "published"
    console.data(f"cluster-info {verb}, signed by: {', '.join(ids) or '<none>'}")


def _is_published(api: Api) -> bool:
    try:
        return bool((cluster_info.fetch(api).get("data") or {}).get("kubeconfig"))
    except ClusterError:
        return False


def _verify(options: Namespace, console: Console) -> None:
    token = bootstrap_text(console.needed_token(options.token, options.token_file))
    found = read_document(options.file).values if options.file else cluster_info.fetch(connect(options, console).api)
    console.data(*cluster_info.verified_kubeconfig(found, token).splitlines())
    console.say(f"The signature of {token[:6]} is good.")
