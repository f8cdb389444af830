"""Bring a stopped server into the restored cluster."""

from __future__ import annotations

import contextlib

from ..._cluster.supervisor_client import Supervisor, Verdict, fetch_ca
from ..._errors import ClusterError
from ..._facts.restore_state import RESTORE_FORMAT, Restore, RestoreState
from ..._facts.token_pair import node_token
from ..._node.join_settings import set_server
from ..._node.node_identity import node_name, pin_name
from ..._node.processes import Process
from ..._node.static_pods import API_SERVER, static_pod_processes
from ..._server.checkpoint_files import checkpoint_file, save_restore_stage
from ..._server.k3s_server import Server
from ..._server.start_service import ServiceStart
from ..._server.stop_server import stop_server
from ..._steps.restore_steps import RejoinServer
from ..shared.verify_server import TokenCheck
from ..step_context import StepContext
from ..step_outcome import Outcome
from .restored_cas import backdate_ca_files, trust_first_server
from .start_first_server import configured, trouble_of
from .stop_and_keep_data import drop_credentials, move_data_aside

_CLOCK_MARGIN = 2.0


def rejoin_server(context: StepContext, step: RejoinServer) -> Outcome:
    server, timeouts = context.server, context.timeouts
    state = checkpoint_file(server, RESTORE_FORMAT).read_existing()
    restore, done = state["journal"], pin_name(server.node)
    token, is_external = restore["token"], server.datastore == "external"
    if state["stage"] == "halted":
        move_data_aside(server, restore, timeouts)  # If someone has started it meanwhile.
        drop_credentials(server)
        backdate_ca_files(server, restore)
        if not is_external:
            trust_first_server(server, restore)
        server = configured(server, restore, token, step.stale, joins=True)
        if not is_external and not _leads_to_first_server(server, restore):
            set_server(server.node, restore["url"])
        save_restore_stage(server, state, "joining")
    elif _old_api_server(server, state):  # An earlier release left it running.
        stop_server(server, timeouts.timeout)
    if state["enable"]:
        server.service.set_enabled(True)
    server = server.anew()
    unfit = trouble_of(server, TokenCheck(server, token, node_token(restore)))
    has_node = server.runs_apiserver and not server.node.enabled("disable-agent")

    def trouble() -> str | None:
        if old := _old_api_server(server, state):
            return f"its API server, {old}, has not restarted, and so has its caches from before the restore"
        return unfit() or (None if not has_node or server.nodes.find(node_name(server.node)) else "it has no Node")

    # Once it is a member, the quorum may need it. So it is never stopped again, even if it fails.
    under_way = server.service.state().state in ("active", "activating")
    ServiceStart(server.node, server.clock, server.known(), under_way=under_way).wait_until_steady(trouble, timeouts)
    if server.node.server_url != state["own_server"]:
        if server.has_member:  # A member needs no server to start again.
            set_server(server.node, state["own_server"])
            server.service.reload()
        else:
            done.append(f"now joins through {server.node.server_url}")
    save_restore_stage(server, state, "back")
    return Outcome(True, "; ".join([*done, f"joined again, accepts {token}"]))


def _old_api_server(server: Server, state: RestoreState) -> Process | None:
    """An API server from before the restore. RKE2 replaces it by itself only on a server that also runs etcd."""
    if server.datastore == "etcd" or state["stage"] != "joining":
        return None
    joining_for = server.clock.now() - state["since"] + _CLOCK_MARGIN
    return next((each for each in static_pod_processes(server.node, [API_SERVER]) if each.age() > joining_for), None)


def _leads_to_first_server(server: Server, restore: Restore) -> bool:
    """Its own may be a load balancer that does. It may also be a server that is down, or that has the old data."""
    own, password = server.node.server_url, server.password(restore["token"])
    if not own or own.rstrip("/") == restore["url"]:
        return bool(own)
    with contextlib.suppress(ClusterError):
        ca = fetch_ca(restore["url"], restore["ca_hash"])
        theirs, first_servers = (Supervisor(url, ca, server.node.distribution, 5.0) for url in (own, restore["url"]))
        if theirs.probe_server(password) is Verdict.ACCEPTED:
            return theirs.members(password) == first_servers.members(password)
    return False
