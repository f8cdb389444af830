"""Start the first server on the restored data, and take it to the tokens that the cluster ends on."""

from __future__ import annotations

import dataclasses
import typing as t

from ..._clock import Timeouts
from ..._errors import NodeError
from ..._facts.restore_state import RESTORE_FORMAT, RUNNING_STAGES, Restore
from ..._facts.token_pair import TokenPair, node_token
from ..._node.agent_token import set_agent_token
from ..._node.join_settings import give_token
from ..._node.node_identity import pin_name
from ..._printable_text import listing
from ..._server.checkpoint_files import checkpoint_file, save_restore_stage
from ..._server.datastore import read_stored
from ..._server.fatal_log_lines import WRONG_TOKEN
from ..._server.k3s_server import Server
from ..._server.start_service import ServiceStart, StartError
from ..._server.stop_server import stop_server
from ..._steps.restore_steps import StartFirstServer
from ..._steps.rotate_steps import RestartWithNewToken
from ..._steps.shared_steps import RestartOptions
from ..._tokens.bootstrap_data import PASSWD
from ..._tokens.token_formats import Token
from ..rotate.datastore_token import put_token
from ..rotate.restart_with_token import restart_with_new_token
from ..shared.verify_server import TokenCheck
from ..step_context import StepContext
from ..step_outcome import Outcome
from .restored_cas import backdate_ca_files, check_restored_ca
from .stop_and_keep_data import begin_restore_state, drop_credentials


def start_first_server(context: StepContext, step: StartFirstServer) -> Outcome:
    server, timeouts = context.server, context.timeouts
    restore, state = step.restore, checkpoint_file(server, RESTORE_FORMAT).read()
    if not state or state["journal"]["id"] != restore["id"]:  # Someone else has put its data in place.
        state = begin_restore_state(server, restore, "reset")
    if state["enable"]:
        server.service.set_enabled(True)
    if state["stage"] in RUNNING_STAGES:  # By now its quorum may need a peer, so it is not waited for.
        if server.service.state().state not in ("active", "activating"):
            server.service.restart()
        return Outcome(False, f"back on {restore['token']}")
    token, done = restore["token"], pin_name(server.node)
    server = configured(server, restore, token, step.stale)
    if not _serves(server, step):
        found = _start_on_its_own_token(server, step, timeouts)
        done.append(f"started on {found}")
    check_restored_ca(server, restore)
    server = configured(server.anew(), restore, token, step.stale)
    put_token(server, token, restore["snapshot_token"])  # Even if the token is the same, that saves the passwd file.
    if not _serves(server, step):
        restart = RestartWithNewToken(token, node_token(restore), RestartOptions(step.wait_ready))
        restart_with_new_token(dataclasses.replace(context), restart)
        done.append("moved the datastore and restarted")
    save_restore_stage(server, state, "back")
    return Outcome(True, "; ".join([*done, f"accepts {token}"]))


def configured(server: Server, restore: Restore, token: str, stale: t.Sequence[str], *, joins: bool = False) -> Server:
    """With this token, and the agent token that the cluster ends on."""
    replaced = [*stale, restore["token"]]
    node = give_token(server.node, Token("password", server.password(token), restore["ca_hash"]), replaced, joins=joins)
    agent_token = restore["agent_token"] and server.password(restore["agent_token"])
    set_agent_token(node, agent_token, stale=stale, ca_hash=restore["ca_hash"])
    server.service.reload()
    return server.anew()


def trouble_of(server: Server, check: TokenCheck) -> t.Callable[[], str | None]:
    return lambda: check.trouble() if server.read(PASSWD) else "it has not got the cluster's data"


def _serves(server: Server, step: StartFirstServer) -> bool:
    token = step.restore["token"]
    if server.service.state().state != "active" or not server.read("tls/server-ca.crt"):
        return False
    return TokenCheck(server, token, node_token(step.restore), wait_ready=False).refusal() is None


def _start_on_its_own_token(server: Server, step: StartFirstServer, timeouts: Timeouts) -> str:
    """Where we cannot look into the datastore, each is tried. A wrong one changes nothing."""
    stop_server(server, timeouts.timeout)
    stored, held = read_stored(server), server.passwords()
    candidates = [*(stored["fingerprints"] if stored else []), *step.candidates]
    tried = [token for token in dict.fromkeys(candidates) if token in held]
    for token in tried:
        server = configured(server, step.restore, token, step.stale)
        drop_credentials(server)
        backdate_ca_files(server, step.restore)
        is_last_start = token == step.restore["token"]
        # Without an agent token, agents present the token that is being tried, and not yet the restore's.
        presented = node_token(TokenPair(token=token, agent_token=step.restore["agent_token"]))
        check = TokenCheck(server, token, presented, wait_ready=step.wait_ready and is_last_start)
        try:
            start = ServiceStart(server.node, server.clock, server.known())
            start.wait_until_steady(
                trouble_of(server, check), timeouts if is_last_start else timeouts._replace(settle=0)
            )
        except StartError as error:
            if not error.fatal or error.fatal.cause is not WRONG_TOKEN:
                raise
            stop_server(server, timeouts.timeout)
        else:
            return token
    configured(server, step.restore, step.restore["token"], step.stale)
    raise NodeError(
        f"None of these tokens opens the datastore: {listing(tried)}",
        "Give the one that its data needs as k3stoken_snapshot_token, and run again.",
    )
