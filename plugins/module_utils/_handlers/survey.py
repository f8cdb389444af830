"""Look at one host, and change nothing."""

from __future__ import annotations

import hashlib
import typing as t

from .._clock import Clock
from .._cluster.token_copies import PAGE_LIMIT, search_objects
from .._distribution import RKE2
from .._errors import ClusterError, NodeError, NotInstalledError
from .._facts.encryption import FINISHED, REWRITING, START
from .._facts.k3s_settings import shares_kubeconfig
from .._facts.survey import CA_ROTATION, ENCRYPTION_CHANGE, CopySearch, Facts, ServerFacts
from .._facts.typed_data import parse
from .._node.agent_token import set_agent_token
from .._node.find_k3s_service import Node
from .._node.installers import manager_refusal, recognise
from .._node.key_files import read_key_ids
from .._node.node_identity import client_ca_id, cluster_ca, cluster_ca_hash, has_stale_ca_hash, name_to_pin, node_name
from .._node.rewrite_token import set_token
from .._node.service_manager import ServiceManager, manager_for, version_of
from .._node.token_copies import find_copies, own_passwords
from .._server.ca_files import read_cas
from .._server.checkpoint_files import read_checkpoints
from .._server.datastore import fingerprints, read_stored
from .._server.encryption_files import survey_encryption
from .._server.k3s_server import Server
from .._server.node_certificates import explained, survey_certificates
from .._server.s3_upload import survey_s3
from .._steps.shared_steps import SurveyHost
from .._tokens.bootstrap_data import ENCRYPTION_CONFIG, PASSWD
from .._tokens.certificates import is_certificate
from .._tokens.token_formats import fingerprint, generate_password, password_token
from .rotate.update_agent import restart_pending
from .step_context import StepContext
from .step_outcome import Outcome

_START_TIMEOUT = 30.0


def survey_host(context: StepContext, step: SurveyHost) -> Outcome:
    try:
        facts = survey(context.node, context.clock)
    except NotInstalledError:
        return not_installed()
    return Outcome(False, describe(facts), answer=facts)


def not_installed() -> Outcome:
    return Outcome(False, "neither k3s nor RKE2", answer={"installed": False})


def survey(node: Node, clock: Clock, *, objects: bool = True, to_restore: bool = False) -> Facts:
    """With `objects`, one of the servers also searches the cluster's.

    With `to_restore`, a server need never have run, and no copies are looked for.
    """
    service = manager_for(node)
    server = Server(node, clock) if node.role == "server" else None
    if server:
        await_start(service, clock)
    ca = server.ca if server and not to_restore else cluster_ca(node)
    unwritable, exposed = _try_rewrite(node)
    state, managed, installer = service.state(), manager_refusal(node.machine), recognise(node)
    control = _survey_server(server) if server else None
    if server and control and objects:
        control["objects"] = _search_objects(server, control)
    passwords = [*own_passwords(node), *(server.known() if server else ())]
    facts: dict[str, t.Any] = {
        **node.describe(),
        "copies": CopySearch(found=[], cut_short=None) if to_restore else find_copies(node, passwords, clock),
        "stale_ca_hash": has_stale_ca_hash(node),
        "node_name": node_name(node),
        "renamed": name_to_pin(node) is not None,
        "version": version_of(node.machine, node.binary) if server else None,
        "state": state.state,
        "ca_hash": cluster_ca_hash(node),
        "ca_digest": hashlib.sha256(ca).hexdigest() if ca and is_certificate(ca) else None,
        "client_ca": client_ca_id(node),
        "unwritable": unwritable,
        "exposed": exposed,
        "shares_kubeconfig": bool(server) and shares_kubeconfig(node.setting("write-kubeconfig-mode")),
        "config_file": node.configuration.config_file,
        "managed": str(managed) if managed else None,
        "installer": installer._asdict() if installer else None,
        "restart_pending": restart_pending(node, state),
        "stop_ends_pods": node.launch.stop_ends_pods and not _has_own_runtime(node),
        "key_ids": read_key_ids(node),
        "certificates": survey_certificates(node, clock),  # Last, since it reads the clock.
        "control": control,
    }
    if control:
        control["unhealthy"] = explained(control["unhealthy"], facts["certificates"])
    return parse(Facts, facts)


def describe(facts: Facts) -> str:
    token = facts["token"]
    held = f"token {token['fingerprint']} from {token['source']}" if token else "no token"
    return f"{facts['distribution']} {facts['role']}, {facts['state']}, {held}"


def await_start(service: ServiceManager, clock: Clock) -> None:
    """Let a start that is under way succeed or fail, so that we report the outcome."""
    starting = 0
    for __ in clock.poll(_START_TIMEOUT):
        state = service.state()
        if state.state != "activating" or (starting and state.pid != starting):
            return
        starting = state.pid


def _try_rewrite(node: Node) -> tuple[str | None, list[str]]:
    """Why the token cannot be rewritten, if so, and the files that would have to be tightened."""
    if not node.token or node.token.token.kind == "bootstrap":
        return None, []
    if node.role == "server" and node.token.token.is_k10 and node.token.token.username != "server":
        return (
            f"The K10 token in {node.token.path} does not name the user `server`, so k3s takes all of it for the "
            "password. Correct the user and restart the server.",
            [],
        )
    try:
        changes = set_token(node, generate_password(), check=True)
    except NodeError as error:
        return str(error), []
    return None, sorted({change.path for change in changes if change.tightened})


def _try_agent_token(node: Node, password: str | None) -> str | None:
    try:
        set_agent_token(node, password, check=True)
    except NodeError as error:
        return str(error)
    return None


def _survey_server(server: Server) -> ServerFacts:
    node = server.node
    facts: ServerFacts = {
        "datastore": server.datastore,
        "apiserver": server.runs_apiserver,
        "outlives_service": _outlives_service(server),
        "answers": False,
        "unhealthy": None,
        "can_rotate": False,
        "accepts": fingerprints({}),
        "passwd": fingerprints(server.passwd()),
        "passwd_modified": server.modified(PASSWD),
        "stored": read_stored(server),
        "known": {fingerprint(password): role for password, role in server.known().items()},
        "addresses": [name for key in ("node-ip", "bind-address") for v in node.settings(key) for name in v.split(",")],
        "member": server.member_name,
        "members": [],
        "server_nodes": [],
        "other_nodes": [],
        "apiservers": [],
        "agent_token_problems": {
            "set": _try_agent_token(node, generate_password()),
            "remove": _try_agent_token(node, None),
        },
        "under_way": CA_ROTATION if node.machine.exists(server.path("tls/dynamic-cert-regenerate")) else None,
        "objects": None,
        "s3": None,
        "keyring": server.keyring.facts,
        "lock": server.lock.read(),
        "url": server.public_url(),
        "has_data": server.has_member or node.machine.exists(server.path("db/state.db")),
        "member_since": server.modified("db/etcd/name"),
        "reset_at": _last_reset(server),
        # The flag goes once the server sees its own Node.
        "unstarted": node.machine.exists(server.path("db/reset-flag")) and not node.enabled("disable-agent"),
        "cas": read_cas(server),
        "encryption": survey_encryption(server),
        "ipsec_users": _ipsec_users(node),
        "checkpoints": read_checkpoints(server),
    }
    if node.enabled("etcd-s3"):
        facts["s3"] = survey_s3(server)
    if not cluster_ca(node):
        return {**facts, "unhealthy": "it has never started"}
    try:
        _ask_server(server, facts)
    except ClusterError as error:
        facts["unhealthy"] = facts["unhealthy"] or server.unhealthy(None) or error.cause
    return facts


def _ipsec_users(node: Node) -> list[str]:
    users = {
        "flannel's IPsec backend": node.setting("flannel-backend") == "ipsec",
        "the embedded registry": node.enabled("embedded-registry"),
    }
    return [name for name, is_on in users.items() if is_on]


def _has_own_runtime(node: Node) -> bool:
    """Its containers then belong to another service."""
    return node.enabled("docker") or bool(node.setting("container-runtime-endpoint"))


def _outlives_service(server: Server) -> bool:
    """RKE2's own process carries the requests to a SQL datastore, and to other servers' etcd."""
    node = server.node
    is_etcd = (node.setting("datastore-endpoint") or "").startswith(("http", "unix")) or server.datastore == "etcd"
    return node.distribution == RKE2 and is_etcd and not node.launch.stop_ends_pods


def _last_reset(server: Server) -> float:
    """k3s names what it moves away after the time."""
    stamps = (name.removeprefix("etcd-old-") for name in server.node.machine.listdir(server.path("db")))
    return max((float(stamp) for stamp in stamps if stamp.isdecimal()), default=0.0)


def _search_objects(server: Server, control: ServerFacts) -> CopySearch | None:
    """Every server sees the same Nodes, so all choose the same server to search. With no Node ready, each searches."""
    own = node_name(server.node)
    first = min((each["name"] for each in control["server_nodes"] if each["ready"]), default=own)
    if control["unhealthy"] or not server.runs_apiserver or first != own:
        return None
    return search_objects(server.api_at(server.api.url, PAGE_LIMIT), server.known())


def _ask_server(server: Server, facts: ServerFacts) -> None:
    password = server.accepted_as_server()
    node_password = server.accepted_as_node(password)
    facts["answers"] = server.service.state().state == "active"
    facts["can_rotate"] = password is not None
    facts["accepts"] = fingerprints({"server": password, "node": node_password})
    facts["unhealthy"] = server.unhealthy(None if server.supervisor.was_ready else node_password)
    if facts["unhealthy"]:
        return
    supervisor = server.supervisor
    if server.runs_apiserver:
        for each in server.nodes.all():
            facts["server_nodes" if each["control_plane"] else "other_nodes"].append(each)
    if server.datastore == "external" and node_password:
        facts["apiservers"] = supervisor.apiservers(password_token(node_password))
    if password and server.datastore == "etcd":
        facts["members"] = supervisor.members(password)
    # A server with no control-plane Node answers 500 here, however healthy it is.
    has_node = any(each["name"] == node_name(server.node) for each in facts["server_nodes"])
    if password and has_node and facts["encryption"] and server.read(ENCRYPTION_CONFIG):
        stage, differ = supervisor.encryption_status(password)
        facts["encryption"]["is_rewriting"] = stage in REWRITING
        if stage not in ("", START, FINISHED):
            facts["under_way"] = f"{ENCRYPTION_CHANGE} (stage {stage})"
        elif differ:
            facts["under_way"] = f"{ENCRYPTION_CHANGE} (the servers' encryption settings differ)"
