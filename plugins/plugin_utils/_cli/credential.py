"""credential: be an exec credential plugin for a bootstrap token."""

from __future__ import annotations

import json
import time
from argparse import Namespace

from ...module_utils._cluster.kube.credentials import EXEC_VERSIONS
from ...module_utils._errors import InputError
from ...module_utils._tokens.bootstrap_tokens import bootstrap_text
from ...module_utils._tokens.text_files import TOKEN_FILE_LIMIT, decode_text, token_in, within_limit
from ...module_utils._tokens.timestamps import parse_timestamp, timestamp
from .commands import Parser
from .console import Console


def add_credential(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken create -o json > token.json",
        "kubectl config set-credentials joiner --exec-api-version=client.authentication.k8s.io/v1beta1 \\",
        "  --exec-command=kubectl-k3stoken --exec-arg=credential --exec-arg=--token-file=$PWD/token.json",
    )
    parser.add_argument(
        "--token-file", required=True, metavar="FILE", help="a token, or the output of `create -o json`"
    )
    parser.add_argument("--expires", metavar="DATE", help="when it expires, in RFC 3339, if the file does not say")
    parser.set_defaults(run=_credential)


def _credential(options: Namespace, console: Console) -> None:
    path, expires = options.token_file, options.expires
    content = within_limit(console.read(path, TOKEN_FILE_LIMIT), path, TOKEN_FILE_LIMIT)
    text = decode_text(content, path).strip()
    if text.startswith("{"):
        text, expires = _field(text, "token", path) or "", expires or _field(text, "expires", path)
    else:
        text = token_in(content, path)
    status = {"token": bootstrap_text(text)}
    if expires:
        moment = parse_timestamp(expires)
        if moment is None:
            raise InputError("The expiry is not an RFC 3339 date", "Give one such as 2027-01-31T12:00:00Z.")
        if moment <= time.time():
            raise InputError(f"The token in {path} expired at {timestamp(moment)}", "Create another.")
        status["expirationTimestamp"] = timestamp(moment)
    asked = console.environment.get("KUBERNETES_EXEC_INFO")
    version = _field(asked, "apiVersion", "KUBERNETES_EXEC_INFO") if asked else EXEC_VERSIONS[0]
    if version not in EXEC_VERSIONS:
        raise InputError("The client asks for an unknown version of ExecCredential", f"Use {EXEC_VERSIONS[0]}.")
    console.structured({"apiVersion": version, "kind": "ExecCredential", "status": status}, "json")


def _field(document: str, key: str, name: str) -> str | None:
    try:
        value = json.loads(document).get(key)
    except (ValueError, AttributeError, RecursionError):
        raise InputError(f"{name} is not a JSON object", "Correct it.") from None
    return None if value is None else str(value)
