"""Start the seed on the restored data, and take it to the tokens that the cluster ends on."""

from __future__ import annotations

import typing as t

from ..._clock import Patience
from ..._errors import NodeError
from ..._facts.steps import Put, Restart, Revive
from ..._facts.survey import Journal
from ..._node.agent_token import set_agent_token
from ..._node.identity import pin_name
from ..._node.joining_settings import give_token
from ..._server.datastore import read_stored
from ..._server.fatal_lines import WRONG_TOKEN
from ..._server.notes import note_stage, read_progress
from ..._server.server import Server
from ..._server.shutdown import stop_server
from ..._server.startup import Start, StartError
from ..._tokens.bootstrap_data import PASSWD
from ..._tokens.formats import Token
from ..._words import listing
from ..outcome import Outcome
from ..put import put_token
from ..restart import restart_server
from ..verify import Gate
from .authorities import check_authority, yield_authorities
from .stop import drop_credentials, take_up


def revive(server: Server, step: Revive, patience: Patience) -> Outcome:
    journal, progress = step.journal, read_progress(server)
    if not progress or progress["journal"]["id"] != journal["id"]:  # Someone else has put its data in place.
        progress = take_up(server, journal, "reset")
    if progress["enable"]:
        server.service.set_enabled(True)
    if progress["stage"] in ("back", "done"):  # By now its quorum may need a peer, so it is not waited for.
        if server.service.state().state not in ("active", "activating"):
            server.service.restart()
        return Outcome(False, f"back on {journal['token']}")
    token, done = journal["token"], pin_name(server.node)
    server = configured(server, journal, token, step.stale)
    if not _serves(server, step):
        found = _start_on_its_own_token(server, step, patience)
        done.append(f"started on {found}")
    check_authority(server, journal)
    server = configured(server.anew(), journal, token, step.stale)
    put_token(server, Put(token, journal["snapshot_token"]))  # Also of its own token: that saves its passwd file.
    if not _serves(server, step):
        restart_server(server, Restart(token, journal["agent_token"] or token, False, step.await_ready, None), patience)
        done.append("moved the datastore and restarted")
    note_stage(server, progress, "back")
    return Outcome(True, "; ".join([*done, f"accepts {token}"]))


def configured(server: Server, journal: Journal, token: str, stale: t.Sequence[str], *, joins: bool = False) -> Server:
    """With this token, and the agent token that the cluster ends on."""
    replaced = [*stale, journal["token"]]
    node = give_token(server.node, Token("password", server.password(token), journal["ca_hash"]), replaced, joins=joins)
    agent_token = journal["agent_token"] and server.password(journal["agent_token"])
    set_agent_token(node, agent_token, stale=stale, ca_hash=journal["ca_hash"])
    server.service.reload()
    return server.anew()


def trouble_of(server: Server, gate: Gate) -> t.Callable[[], str | None]:
    return lambda: gate.trouble() if server.read(PASSWD) else "it has not got the cluster's data"


def _serves(server: Server, step: Revive) -> bool:
    token = step.journal["token"]
    if server.service.state().state != "active" or not server.read("tls/server-ca.crt"):
        return False
    return Gate(server, token, step.journal["agent_token"] or token, await_ready=False).refusal() is None


def _start_on_its_own_token(server: Server, step: Revive, patience: Patience) -> str:
    """Where we cannot look into the datastore, each is tried. A wrong one changes nothing."""
    stop_server(server, patience.timeout)
    stored, held = read_stored(server), server.passwords()
    candidates = [*(stored["fingerprints"] if stored else []), *step.candidates]
    tried = [token for token in dict.fromkeys(candidates) if token in held]
    for token in tried:
        server = configured(server, step.journal, token, step.stale)
        drop_credentials(server)
        yield_authorities(server, step.journal)
        is_last_start = token == step.journal["token"]
        gate = Gate(server, token, step.journal["agent_token"] or token, await_ready=step.await_ready and is_last_start)
        try:
            start = Start(server.node, server.clock, server.known())
            start.await_steady(trouble_of(server, gate), patience if is_last_start else patience._replace(settle=0))
        except StartError as error:
            if not error.fatal or error.fatal.cause is not WRONG_TOKEN:
                raise
            stop_server(server, patience.timeout)
        else:
            return token
    configured(server, step.journal, step.journal["token"], step.stale)
    raise NodeError(
        f"None of these tokens opens the datastore: {listing(tried)}",
        "Give the one that its data needs as k3stoken_snapshot_token, and run again.",
    )
