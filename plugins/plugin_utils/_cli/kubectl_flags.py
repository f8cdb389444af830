"""kubectl's own flags, which kubectl leaves to each plugin."""

from __future__ import annotations

import typing as t
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace

from ...module_utils._clock import Clock
from ...module_utils._cluster.bootstrap_tokens import BootstrapTokens
from ...module_utils._cluster.kube.config import KubeOptions
from ...module_utils._cluster.kube.connect import Connection
from ...module_utils._tokens.durations import parse_duration
from .console import Console

_FLAGS = {
    "--kubeconfig": ("kubeconfig", "FILE", "[$KUBECONFIG] (default: ~/.kube/config, else k3s's or RKE2's own)"),
    "--context": ("context", "NAME", "the kubeconfig's context"),
    "--cluster": ("cluster", "NAME", "the kubeconfig's cluster"),
    "--user": ("user", "NAME", "the kubeconfig's user"),
    "--token": ("api_key", "TOKEN", "a bearer token to authenticate with"),
    "--username": ("username", "USER", "for basic authentication"),
    "--password": ("password", "PASSWORD", "for basic authentication"),
    "--certificate-authority": ("ca_cert", "FILE", "the API server's CA"),
    "--client-certificate": ("client_cert", "FILE", "a client certificate"),
    "--client-key": ("client_key", "FILE", "its key"),
    "--tls-server-name": ("tls_server_name", "NAME", "the name to expect in the server's certificate"),
    "--proxy-url": ("proxy", "URL", "an http, https or socks5 proxy [$HTTPS_PROXY]"),
    "--as": ("impersonate_user", "USER", "act as this user"),
    "--as-uid": ("impersonate_uid", "UID", "and this UID"),
    "--request-timeout": ("request_timeout", "TIME", "for each request (default: 30s)"),
}


def add_kube(parser: ArgumentParser, *, server: bool = True) -> None:
    group = parser.add_argument_group("reaching the API, as with kubectl")
    if server:
        group.add_argument("-s", "--server", dest="host", metavar="URL", help="the API server")
    for flag, (name, value, text) in _FLAGS.items():
        group.add_argument(flag, dest=name, metavar=value, help=text)
    group.add_argument("--as-group", dest="impersonate_groups", action="append", metavar="GROUP", help="and this group")
    group.add_argument("--as-user-extra", action="append", type=_extra, metavar="KEY=VALUE", help="and this extra")
    group.add_argument(
        "--insecure-skip-tls-verify",
        dest="validate_certs",
        action="store_const",
        const=False,
        help="check no certificate",
    )
    group.add_argument("--warnings-as-errors", action=_FailOnWarnings, nargs=0, help="exit 1 if the server warns")
    group.add_argument(
        "-d", "--data-dir", metavar="DIR", help="reach the cluster of the server here, as k3s token does"
    )
    group.add_argument("--root", metavar="DIR", help="the same, for a server whose files are under this folder")


def _extra(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise ArgumentTypeError("it must be KEY=VALUE")
    return key, value


class _FailOnWarnings(Action):
    """Only once the command is done, since a token that it made must still be shown."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, *__: object) -> None:
        command = parser.get_default("run")

        def run(options: Namespace, console: Console) -> int:
            options.server_warnings = warnings = set[str]()
            status = command(options, console)
            if warnings:
                console.say(
                    "error: The command was carried out, but the server warned, and --warnings-as-errors is set."
                )
            return int(status or bool(warnings))

        namespace.run = run


def connect(options: Namespace, console: Console) -> Connection:
    limit = options.request_timeout
    seconds = parse_duration(f"{limit}s" if limit.isdecimal() else limit) if limit else 0
    extra: dict[str, list[str]] = {}
    for key, value in options.as_user_extra or ():
        extra.setdefault(key, []).append(value)
    values = {
        **vars(options),
        "api_key": console.token(options.api_key),
        "timeout": seconds if seconds > 0 else None,
        "impersonate_extra": extra,
        "data_dir": options.data_dir or ("" if options.root else None),  # So that `--root /` counts.
        "host_stands_alone": False,
    }
    return Connection(
        KubeOptions.among(values),
        console.environment,
        _run_plugin,
        Clock(),
        has_terminal=console.source.isatty(),
        warn=lambda text: console.say(f"warning: {text}"),
        server_warnings=getattr(options, "server_warnings", None),
    )


def tokens_of(connection: Connection) -> BootstrapTokens:
    return BootstrapTokens(connection.api, connection.identity)


def _run_plugin(argv: t.Sequence[str], variables: t.Mapping[str, str], interactive: bool) -> tuple[int, str]:
    from .._local_commands import run_plugin  # Few kubeconfigs need subprocess, and it is slow to import.

    return run_plugin(argv, variables, interactive)
