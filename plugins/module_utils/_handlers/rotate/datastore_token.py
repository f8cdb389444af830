"""Have one server move the datastore to a token. k3s does this with no transaction, so we check."""

from __future__ import annotations

import os
import re
import typing as t

from ..._advised_commands import SYNC
from ..._cluster.https_transport import Response
from ..._errors import ClusterError, RefusedError, UnreachableError
from ..._server.datastore import read_stored
from ..._server.k3s_server import Server
from ..._steps.rotate_steps import RotateDatastoreToken
from ..._tokens.bootstrap_data import PASSWD
from ..._tokens.token_formats import fingerprint
from ..step_context import StepContext
from ..step_outcome import Outcome

_ATTEMPTS = 3
_LATE_REPLY_TIMEOUT = 10.0


def rotate_datastore_token(context: StepContext, step: RotateDatastoreToken) -> Outcome:
    return put_token(context.server, step.token, step.previous, step.not_before)


def put_token(server: Server, token: str, previous: str | None = None, not_before: float = 0.0) -> Outcome:
    """Sending the token that the datastore already has makes k3s save this server's files to it."""
    credential = server.accepted_as_server()
    if credential is None:
        raise RefusedError("This server accepts none of the tokens that it holds", f"Run: {SYNC}")
    if server.modified(PASSWD) < not_before:
        os.utime(server.node.machine.locate(server.path(PASSWD)), (not_before, not_before))
    password = server.password(token)
    answer = ""
    for attempt in range(_ATTEMPTS):
        status, answer = _send(server, credential, password)
        if status == 200:
            return Outcome(True, f"the datastore has {token}")
        if _arrived(server, token, _LATE_REPLY_TIMEOUT if status is None else 0):
            return Outcome(True, f"the datastore has {token}, though {answer}")
        stored = read_stored(server)
        if status == 500 and previous and (previous in stored["fingerprints"] if stored else attempt > 0):
            # k3s takes the old token from its passwd file, which has moved on without the datastore.
            _send(server, credential, server.password(previous))
        server.clock.sleep(1)
    raise ClusterError(
        f"The datastore did not take the token {token}: {answer}",
        "This server's log has the cause. Fix it and run again. Until then, restart no server.",
    )


def save_bootstrap_files(server: Server) -> None:
    """Have k3s save this server's files over the datastore's."""
    put_token(server, fingerprint(server.passwd().get("server", "")))


def _send(server: Server, credential: str, password: str) -> tuple[int | None, str]:
    try:
        response = server.supervisor.put_token(credential, password)
    except UnreachableError as error:
        return None, f"no reply came ({error.cause})"
    return response.status, describe_answer(response)


def describe_answer(response: Response) -> str:
    """The id leads to the cause in the server's log. The rest of the body is not ours to repeat."""
    error_id = re.search(r"(token|certificate|secrets?-encrypt) error ID \d{5}", response.text)
    return f"the server answered {response.status}" + (f" ({error_id[0]})" if error_id else "")


def _arrived(server: Server, token: str, timeouts: float) -> bool:
    for __ in server.clock.poll(timeouts, interval=0.5):
        stored = read_stored(server)
        if stored is None:
            return False
        saved: t.Mapping[str, object] = stored["passwd"] or {}
        on_disk = fingerprint(server.passwd().get("server", ""))
        if stored["fingerprints"] == [token] and saved.get("server") == on_disk == token and not stored["differing"]:
            return True
    return False
