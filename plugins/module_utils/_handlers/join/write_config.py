"""Write a new node's settings, variables and files. Nothing here starts anything."""

from __future__ import annotations

import json
import os
import re
import shlex
import typing as t

from ..._facts.join_facts import DROP_IN, Settings
from ..._facts.k3s_settings import is_placeholder
from ..._node.find_k3s_service import Node, discover
from ..._node.node_identity import name_to_pin
from ..._node.rewrite_token import set_token
from ..._node.syntax.quoting import shell_double
from ..._server.settings_to_inherit import file_content
from ..._steps.join_steps import JoinNode
from ..._tokens.token_formats import Token, k10, k10_bootstrap
from .undo_log import UndoLog


def configure(node: Node, step: JoinNode, token: Token, secrets: t.Mapping[str, str], undo_log: UndoLog) -> Node:
    def real(value: str) -> str:
        return secrets[value] if is_placeholder(value) else value

    machine, path = node.machine, f"{node.configuration.config_file}.d/{DROP_IN}"
    user = "server" if step.role == "server" else "node"
    written = k10_bootstrap(token.ca_hash, token.secret) if token.id else k10(token.ca_hash, token.secret, user)
    ours: Settings = {"server": [step.url], "token": [written]}
    # k3s dies if a flag and a file give one setting in two spellings, so another's token is rewritten in place.
    if node.token and node.token.origin != "data-dir" and node.token.path != path:
        del ours["token"]
    if any(given.origin == "flag" for given in node.configuration.every("server")):
        del ours["server"]
    if name := name_to_pin(node):
        ours["node-name"] = [name]
    for key, values in step.config.items():
        ours[key] = list(map(real, values))
    if step.agent_token:
        ours["agent-token"] = [k10(token.ca_hash, secrets[step.agent_token], "node")]
    undo_log.write(path, as_yaml(ours))
    _write_environment(node, {name: real(value) for name, value in step.environment.items()}, undo_log)
    node = discover(machine, node.service.name)
    for file in step.files:
        target = os.path.join(node.data_dir, file["path"])
        if file["content"] and not machine.exists(target):
            undo_log.write(target, file_content(secrets[file["content"]]), file["mode"], file["folder_mode"])
    for change in set_token(node, token.secret, check=True):
        undo_log.touch(change.path)
    set_token(node, token.secret)
    return discover(machine, node.service.name)


def _write_environment(node: Node, variables: t.Mapping[str, str], undo_log: UndoLog) -> None:
    if not variables:
        return
    name = node.service.name
    path = f"{os.path.dirname(node.distribution.config_file)}/{name}.k3stoken.env"
    export = "" if node.service.manager == "systemd" else "export "
    lines = (f'{export}{key}="{shell_double(value)}"\n' for key, value in variables.items())
    undo_log.write(path, "".join(lines).encode(errors="surrogateescape"))
    if node.service.manager == "systemd":
        drop_in = f"/etc/systemd/system/{name}.service.d/50-k3stoken.conf"
        undo_log.write(drop_in, f"[Service]\nEnvironmentFile={path}\n".encode(), 0o644)
        return
    settings, line = f"/etc/conf.d/{name}", f". {shlex.quote(path)}\n".encode()
    content, status = node.machine.read(settings) or b"", node.machine.stat(settings)
    if line not in content:
        undo_log.write(settings, line + content, status.st_mode & 0o777 if status else 0o644)


def as_yaml(settings: Settings) -> bytes:
    """In JSON's quoting, which is YAML's too."""
    lines = (
        f"{key}: {json.dumps(values[0] if len(values) == 1 else values, ensure_ascii=False)}\n"
        for key, values in settings.items()
    )
    return re.sub(
        "[\x7f-\x9f\u2028\u2029\ud800-\udfff\ufeff\ufffe\uffff]",
        lambda match: f"\\u{ord(match[0]):04x}",
        "".join(lines),
    ).encode()
