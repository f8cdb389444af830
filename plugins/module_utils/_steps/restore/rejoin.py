"""Bring a halted server into the restored cluster."""

from __future__ import annotations

import contextlib

from ..._clock import Patience
from ..._cluster.supervisor import Supervisor, Verdict, fetch_ca
from ..._errors import ClusterError
from ..._facts.steps import Rejoin
from ..._facts.survey import Journal, Progress
from ..._node.identity import node_name, pin_name
from ..._node.joining_settings import set_server
from ..._node.processes import Process
from ..._node.static_pods import API_SERVER, static_pod_processes
from ..._server.notes import note_stage, own_progress
from ..._server.server import Server
from ..._server.shutdown import stop_server
from ..._server.startup import Start
from ..outcome import Outcome
from ..verify import Gate
from .authorities import trust_the_seed, yield_authorities
from .revive import configured, trouble_of
from .stop import drop_credentials, set_data_aside

_CLOCK_MARGIN = 2.0


def rejoin(server: Server, step: Rejoin, patience: Patience) -> Outcome:
    progress = own_progress(server)
    journal, done = progress["journal"], pin_name(server.node)
    token, is_external = journal["token"], server.datastore == "external"
    if progress["stage"] == "halted":
        set_data_aside(server, journal, patience)  # If someone has started it meanwhile.
        drop_credentials(server)
        yield_authorities(server, journal)
        if not is_external:
            trust_the_seed(server, journal)
        server = configured(server, journal, token, step.stale, joins=True)
        if not is_external and not _leads_to_the_seed(server, journal):
            set_server(server.node, journal["url"])
        note_stage(server, progress, "joining")
    elif _old_api_server(server, progress):  # An earlier release left it running.
        stop_server(server, patience.timeout)
    if progress["enable"]:
        server.service.set_enabled(True)
    server = server.anew()
    unfit = trouble_of(server, Gate(server, token, journal["agent_token"] or token))
    has_node = server.runs_apiserver and not server.node.enabled("disable-agent")

    def trouble() -> str | None:
        if old := _old_api_server(server, progress):
            return f"its API server, {old}, has not restarted, and so has its caches from before the restore"
        return unfit() or (None if not has_node or server.nodes.find(node_name(server.node)) else "it has no Node")

    # Once it is a member, the quorum may need it. So it is never stopped again, even if it fails.
    under_way = server.service.state().state in ("active", "activating")
    Start(server.node, server.clock, server.known(), under_way=under_way).await_steady(trouble, patience)
    if server.node.server_url != progress["own_server"]:
        if server.has_member:  # A member needs no server to start again.
            set_server(server.node, progress["own_server"])
            server.service.reload()
        else:
            done.append(f"now joins through {server.node.server_url}")
    note_stage(server, progress, "back")
    return Outcome(True, "; ".join([*done, f"joined again, accepts {token}"]))


def _old_api_server(server: Server, progress: Progress) -> Process | None:
    """With etcd of its own, RKE2 replaces the API server whenever the member changes. Without, it never does."""
    if server.datastore == "etcd" or progress["stage"] != "joining":
        return None
    joining_for = server.clock.now() - progress["since"] + _CLOCK_MARGIN
    return next((each for each in static_pod_processes(server.node, [API_SERVER]) if each.age() > joining_for), None)


def _leads_to_the_seed(server: Server, journal: Journal) -> bool:
    """Its own may be a load balancer that does. It may also be a server that is down, or that has the old data."""
    own, password = server.node.server_url, server.password(journal["token"])
    if not own or own.rstrip("/") == journal["url"]:
        return bool(own)
    with contextlib.suppress(ClusterError):
        ca = fetch_ca(journal["url"], journal["ca_hash"])
        theirs, seeds = (Supervisor(url, ca, server.node.distribution, 5.0) for url in (own, journal["url"]))
        if theirs.probe_server(password) is Verdict.ACCEPTED:
            return theirs.members(password) == seeds.members(password)
    return False
