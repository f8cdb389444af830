"""A host that may or may not be a node yet."""

from __future__ import annotations

import base64
import hashlib
import hmac
import os
import platform
import socket

from ..._distribution import DISTRIBUTIONS, Distribution
from ..._errors import NodeError, NotInstalledError, UnknownRoleError
from ..._facts.join_facts import HostFacts
from ..._facts.leakable_secrets import NODE_PASSWORD
from ..._node.files_and_commands import Machine
from ..._node.find_k3s_service import Node, discover
from ..._node.k3s_settings import names_in_config
from ..._node.node_identity import client_ca_id, cluster_ca, cluster_ca_hash, kubelet_certificate, node_name
from ..._node.service_manager import manager_for
from ..._plans.join.check_request import check_node_name
from ..._server.k3s_server import Server
from ..._server.node_certificates import explained, survey_certificates
from ..._steps.join_steps import CompareNodePassword, SurveyForJoin
from ..._tokens.ca_hash import ca_hash
from ..step_context import StepContext
from ..step_outcome import Outcome
from .survey_server import existing_server_facts
from .undo_log import UndoLog

_BINARY_FOLDERS = ("/usr/local/bin", "/opt/bin", "/opt/rke2/bin", "/usr/bin")


def survey_for_join(context: StepContext, step: SurveyForJoin) -> Outcome:
    node = existing_node(context.machine, context.service)
    facts = host_facts(context.machine, node, step.node_name)
    if node:
        facts["certificates"] = certificates = survey_certificates(node, context.clock)
        if node.role == "server" and cluster_ca(node) and not facts["unfinished"]:
            facts["server_facts"] = server = existing_server_facts(Server(node, context.clock))
            server["trouble"] = explained(server["trouble"], certificates)
    state = f"{facts['role']}, {'running' if facts['running'] else 'not running'}" if node else "not set up"
    return Outcome(False, f"{facts['node_name']}: {state}", answer=facts)


def compare_node_password(context: StepContext, step: CompareNodePassword) -> Outcome:
    return Outcome(False, "compared", answer=node_password_matches(context.machine, step.password_hash))


def existing_node(machine: Machine, service: str | None) -> Node | None:
    try:
        return discover(machine, service)
    except (NotInstalledError, UnknownRoleError):
        return None


def find_binary(machine: Machine, distribution: Distribution, node: Node | None) -> str | None:
    named = [node.binary] if node and node.distribution == distribution else []
    return next(
        filter(machine.exists, [*named, *(f"{folder}/{distribution.name}" for folder in _BINARY_FOLDERS)]), None
    )


def host_facts(machine: Machine, node: Node | None, wanted_name: str | None) -> HostFacts:
    present_name = node_name(node) if node else socket.gethostname()
    binaries = {name: find_binary(machine, each, node) for name, each in DISTRIBUTIONS.items()}
    has_member = node is not None and machine.exists(f"{node.server_dir}/db/etcd/member/wal")
    member = machine.read(f"{node.server_dir}/db/etcd/name") if node and has_member else None
    undo_log, leftover = UndoLog.read_from(machine), None if node else _leftover_ca_hash(machine)
    return {
        # A node cannot be renamed: under another name it would join a second time.
        "node_name": present_name
        if node and kubelet_certificate(node)
        else check_node_name(wanted_name or present_name),
        "role": node.role if node else None,
        "running": node is not None and manager_for(node).state().state == "active",
        "ca_hash": cluster_ca_hash(node) if node else leftover,
        "has_ca": bool(cluster_ca(node) if node else leftover),
        "client_ca": client_ca_id(node) if node else None,
        "has_node_password": machine.exists(NODE_PASSWORD),
        "binaries": {name: path for name, path in binaries.items() if path},
        "architecture": platform.machine(),
        "member": member.decode(errors="replace").strip() if member else None,
        "unfinished": undo_log is not None and undo_log.state["started"],
        "own_settings": _own_settings(node) if node else _settings_before_install(machine),
        "certificates": None,
        "server_facts": None,
    }


def _own_settings(node: Node) -> list[str]:
    configuration = node.configuration
    given = {name: configuration.every(name)[-1].value for name in configuration.names()}
    given.update(configuration.other_variables())
    return [name for name, value in given.items() if "k3stoken" not in os.path.basename(value.path)]


def _settings_before_install(machine: Machine) -> list[str]:
    """On a host with no service yet, a config file that was put there beforehand counts too."""
    return [name for each in DISTRIBUTIONS.values() for name in names_in_config(machine, each.config_file)]


def _leftover_ca_hash(machine: Machine) -> str | None:
    paths = (
        f"{each.data_dir}/{name}/server-ca.crt" for each in DISTRIBUTIONS.values() for name in ("server/tls", "agent")
    )
    return next((ca_hash(pem) for pem in map(machine.read, paths) if pem), None)


def node_password_matches(machine: Machine, stored_hash: str) -> bool:
    password = (machine.read(NODE_PASSWORD) or b"").strip()
    try:
        __, salt, cost, block_size, lanes, encoded = stored_hash.split(":")
        expected = base64.b64decode(encoded + "==")
        parameters = {"n": 2 ** int(cost), "r": int(block_size), "p": int(lanes), "dklen": len(expected)}
        return hmac.compare_digest(
            hashlib.scrypt(password, salt=bytes.fromhex(salt), maxmem=2**27, **parameters), expected
        )
    except ValueError:
        raise NodeError("The cluster's hash of this node's password has an unknown form", "Check its Secret.") from None
