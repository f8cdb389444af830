"""node show and node set-token: this machine's own files."""

from __future__ import annotations

import contextlib
from argparse import Namespace

from ...module_utils._clock import Clock
from ...module_utils._cluster.supervisor_client import fetch_ca
from ...module_utils._errors import K3sTokenError
from ...module_utils._facts.token_copies import copy_lines, old_token_returns_refusal
from ...module_utils._node.files_and_commands import Machine
from ...module_utils._node.find_k3s_service import Node, discover
from ...module_utils._node.installers import refuse_if_managed
from ...module_utils._node.node_identity import cluster_ca_hash
from ...module_utils._node.rewrite_token import set_token
from ...module_utils._node.service_manager import manager_for
from ...module_utils._node.token_copies import find_copies, own_passwords
from ...module_utils._server.k3s_server import Server
from ...module_utils._tokens.token_formats import fingerprint, new_password, parse_token
from .._local_commands import run_command
from .commands import Parser
from .console import Console
from .shared_flags import add_allow_managed, add_dry_run, add_node_place, add_output, add_token


def add_node(parser: Parser) -> None:
    parser.examples("sudo kubectl k3stoken node show", "sudo kubectl k3stoken node set-token --token-file new-token")
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    show = actions.add_parser("show", help="this node's role, its service, and where its tokens come from")
    show.examples("sudo kubectl k3stoken node show -o json", "kubectl k3stoken node show --root /mnt/image")
    add_node_place(show)
    add_output(show)
    show.set_defaults(run=_show)
    change = actions.add_parser("set-token", help="rewrite the token wherever it comes from, and restart nothing")
    change.examples("sudo kubectl k3stoken node set-token --token-file new-token")
    add_token(change)
    add_node_place(change)
    add_allow_managed(change)
    add_dry_run(change)
    change.set_defaults(run=_set_token)


def _show(options: Namespace, console: Console) -> None:
    fields = discover(Machine(options.root), options.service).describe()
    if options.output == "text":
        shown = "{fingerprint} ({kind}) in {source}".format_map
        fields.update({key: shown(fields[key]) for key in ("token", "agent_token") if fields[key]})
        fields["shadowed"] = list(map(shown, fields["shadowed"]))
    console.record(fields, options.output)


def _set_token(options: Namespace, console: Console) -> None:
    text = console.needed_token(options.token, options.token_file)
    machine = Machine(options.root, run_command)
    refuse_if_managed(machine, allowed=bool(options.k3stoken_allow_managed))
    node = discover(machine, options.service)
    ca_hash = _ca_hash(node, text)
    secret = new_password(text, ca_hash, allow_bootstrap=node.role == "agent")
    old = _known(node) - {secret, *([node.agent_token.token.secret] if node.agent_token else [])}
    copies, retired = find_copies(node, old, Clock()), set(map(fingerprint, old))
    refusal = old_token_returns_refusal("This server", copies, retired)
    if refusal and node.role == "server" and not options.k3stoken_allow_managed:
        raise refusal
    # After an earlier set-token, an agent no longer knows the password that a template of its config would bring back.
    foreign = {token for copy in copies["found"] if copy["returns"] for token in copy["tokens"]}
    retired |= foreign - {fingerprint(secret), node.agent_token.token.fingerprint if node.agent_token else ""}
    changes = set_token(node, secret, ca_hash=ca_hash, check=bool(options.dry_run))
    for change in changes:
        notes = ", with the cluster's CA hash in place of a stale one" if change.rehashed else ""
        notes += ", and made private: others could read it" if change.tightened else ""
        console.data(
            f"{change.path}: {change.before} -> {change.after}{notes}" + (" (dry run)" if options.dry_run else "")
        )
    if not changes:
        console.say(f"This node already has {parse_token(text).fingerprint}.")
    elif not options.dry_run:
        if machine.root == "/":
            manager_for(node).reload()
        console.say(f"Nothing was restarted. {node.service.name} reads the token at its next start.")
    for line in copy_lines(copies, retired):
        console.say(line)


def _ca_hash(node: Node, text: str) -> str | None:
    """An agent gets a rotated CA only once it has started, which its stale hash prevents. So its server is asked."""
    own = cluster_ca_hash(node)
    if node.role == "agent" and node.server_url and node.machine.root == "/":
        with contextlib.suppress(K3sTokenError):
            for other in (parse_token(text).ca_hash, node.token.token.ca_hash if node.token else ""):
                if own and other not in ("", own):
                    fetch_ca(node.server_url, other)
                    return other
    return own


def _known(node: Node) -> set[str]:
    known = set(own_passwords(node))
    if node.role == "server":
        with contextlib.suppress(K3sTokenError):  # A damaged keyring is no reason to keep the token from it.
            known.update(Server(node, Clock()).known())
    return known
