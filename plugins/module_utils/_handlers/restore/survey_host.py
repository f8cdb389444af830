"""Survey a host for a restore, and set it up. It may be a node, or have only the binary."""

from __future__ import annotations

import os
import shutil

from ..._distribution import DISTRIBUTIONS, RKE2
from ..._errors import NodeError
from ..._facts.join_facts import DROP_IN, Settings
from ..._facts.restore_facts import RestoreFacts
from ..._node.find_k3s_service import Node, discover
from ..._node.node_identity import cluster_ca
from ..._server.k3s_server import Server
from ..._steps.restore_steps import InspectSnapshot, InstallService, ReadAllTokens, SurveyForRestore
from ..join.install import service_file, service_name
from ..join.survey_host import existing_node, find_binary
from ..join.write_config import as_yaml
from ..shared.reconnect_agent import reconnected_after
from ..step_context import StepContext
from ..step_outcome import Outcome
from ..survey import describe, not_installed, survey
from . import snapshot_sources


def survey_for_restore(context: StepContext, step: SurveyForRestore) -> Outcome:
    node = _as_if_installed(context, step.role, step.config)
    if node is None:
        return not_installed()
    facts = survey(node, context.clock, objects=False, to_restore=True)
    is_bare = existing_node(context.machine, context.service) is None
    more = _restore_facts(Server(node, context.clock), step.snapshot, bare=is_bare)
    return Outcome(False, describe(facts), answer={**facts, "restore_facts": more})


def inspect_snapshot(context: StepContext, step: InspectSnapshot) -> Outcome:
    node = _as_if_installed(context, step.role, step.config)
    if node is None:
        return not_installed()
    server = Server(node, context.clock)
    return Outcome(False, "read", passwords=server.passwords(), answer=snapshot_sources.inspect(server, step.place))


def read_all_tokens(context: StepContext, step: ReadAllTokens) -> Outcome:
    node = _as_if_installed(context, step.role, step.config)
    return Outcome(False, "read", passwords=Server(node, context.clock).passwords()) if node else not_installed()


def install_service(context: StepContext, step: InstallService) -> Outcome:
    machine = context.machine
    name, files = _missing_files(context, step.role, step.config)
    if name is None:
        return not_installed()
    for path, (content, mode) in files.items():
        machine.write(path, content, mode=mode)
    node = discover(machine, name)
    for folder in (node.role, f"{node.role}/k3stoken"):  # With RKE2's two services, only this shows the role.
        os.makedirs(machine.locate(f"{node.data_dir}/{folder}"), 0o700, exist_ok=True)
    return Outcome(True, f"set up {name}")


def _as_if_installed(context: StepContext, role: str | None, config: Settings) -> Node | None:
    name, files = _missing_files(context, role, config)
    drafts = {path: content for path, (content, __) in files.items()}
    return None if name is None else discover(context.machine.with_drafts(drafts), name)


def _missing_files(
    context: StepContext, role: str | None, config: Settings
) -> tuple[str | None, dict[str, tuple[bytes, int | None]]]:
    """The host's service, and the files that it still lacks. A host that has ever started keeps its settings."""
    machine, node = context.machine, existing_node(context.machine, context.service)
    if node:
        wanted = config and not cluster_ca(node)
        drop_in = f"{node.configuration.config_file}.d/{DROP_IN}"
        return node.service.name, {drop_in: (as_yaml(config), None)} if wanted else {}
    binaries = {each: path for each in DISTRIBUTIONS.values() if (path := find_binary(machine, each, None))}
    if not binaries:
        return None, {}
    if role is None or len(binaries) > 1:
        raise NodeError(
            "This host has a binary and no service, and it is unclear what it should run",
            "Put it in the inventory's server or agent group, with either k3s or RKE2 on it.",
        )
    ((distribution, binary),) = binaries.items()
    path, content, mode = service_file(machine, distribution, role, binary)
    files: dict[str, tuple[bytes, int | None]] = {}
    if config:  # Before the service, whose presence says that it is set up.
        files[f"{distribution.config_file}.d/{DROP_IN}"] = as_yaml(config), None
    if not existing_node(machine, service_name(distribution, role)):  # RKE2 ships its services.
        files[path] = content, mode
    return service_name(distribution, role), files


def _restore_facts(server: Server, snapshot: str | None, *, bare: bool) -> RestoreFacts:
    node = server.node
    is_server = node.role == "server"
    found, unlisted = snapshot_sources.find(server, snapshot) if snapshot and is_server else ([], None)
    joins = node.enabled("cluster-init") or bool(node.server_url)
    return {
        "bare": bare,
        "obstacle": _obstacle(server) if is_server else None,
        "free": shutil.disk_usage(snapshot_sources.scratch_of(server)).free,
        "wants_etcd": server.has_member or joins or (node.distribution == RKE2 and not node.enabled("disable-etcd")),
        "encrypts": node.distribution == RKE2 or node.enabled("secrets-encryption"),
        "found": found,
        "unlisted": unlisted,
        "reconnected_after": reconnected_after(node),
    }


def _obstacle(server: Server) -> str | None:
    node, member = server.node, server.path("db/etcd")
    if node.service.user:
        return "It runs rootless, and a reset would have to run in its namespaces. Restore it by hand."
    if node.machine.is_link(member) or os.path.ismount(node.machine.locate(member)):
        return f"{member} is a mount or a symlink, and k3s renames that folder in a reset. Mount the disk at db/."
    if node.enabled("cluster-reset"):
        return "Its configuration has cluster-reset, so it would never start. Take that out."
    return None
