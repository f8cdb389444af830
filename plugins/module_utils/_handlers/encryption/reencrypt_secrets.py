"""Write every Secret again under the new key, and only then drop the old key."""

from __future__ import annotations

import threading
import urllib.parse
from concurrent.futures import Future, ThreadPoolExecutor

from ..._cluster.kube.api import Api, ApiError
from ..._errors import ClusterError, RefusedError, UnreachableError
from ..._facts.encryption import ACTIVATED, FINISHED, START
from ..._printable_text import listing
from ..._server.encryption_files import read_keys
from ..._server.k3s_server import Server
from ..._server.secrets_at_rest import secrets_under_other_keys
from ..._steps.encryption_steps import ReencryptSecrets, RotateEncryptionKeys
from ..step_context import StepContext
from ..step_outcome import Outcome
from .key_change import ALL_SECRETS, KeyChange
from .restart_with_keys import await_loaded_keys

_EVENTS = "/api/v1/namespaces/default/events"
_TIME_PER_SECRET = 0.3  # Older releases write five a second.
_RELOAD_TIMEOUT = 130.0  # k3s's own limit is two minutes.
_WRITERS = 4


def reencrypt_secrets(context: StepContext, step: ReencryptSecrets) -> Outcome:
    change = KeyChange(context.server, step.old)
    if change.stage == ACTIVATED:
        change.check_ready_for_stage()
        if change.has_staged_routes:
            _have_k3s_rewrite(change, "reencrypt_active", context.timeouts.timeout)
    return _finish(change)


def rotate_encryption_keys(context: StepContext, step: RotateEncryptionKeys) -> Outcome:
    change = KeyChange(context.server, step.old)
    if change.stage == START:
        change.check_ready_for_stage()
        _have_k3s_rewrite(change, "rotate_keys", context.timeouts.timeout + _RELOAD_TIMEOUT)
    elif change.is_rewriting:
        raise RefusedError("k3s may still be writing the Secrets again", "Run again.")
    if change.stage == ACTIVATED:
        await_loaded_keys(context.server, context.timeouts)
    return _finish(change)


def _have_k3s_rewrite(change: KeyChange, stage: str, timeout: float) -> None:
    """Returns once k3s has finished or has given up, which it does if a Secret is deleted meanwhile.

    A stage is never sent twice: in older releases each run drops the last key, even if that is the only key.
    """
    server = change.server
    timeout += _TIME_PER_SECRET * len(server.api.names(ALL_SECRETS))
    earlier_failures, stage_before, is_saved = _failures(server.api), change.stage, False
    request = _in_background(change, stage, timeout)
    for __ in server.clock.poll(timeout, interval=0.5):
        if request.done() and (error := request.exception()):
            if isinstance(error, UnreachableError) or stage_before != START or change.stage == START:
                raise error
            return
        if stage_before == START and change.stage == ACTIVATED and not is_saved:
            change.save(always=True)  # Before 2026, k3s would keep the key in use on this disk alone until the end.
            is_saved = True
        if request.done() and (
            (change.node_state or "").startswith(FINISHED) or _failures(server.api) - earlier_failures
        ):
            return
    raise ClusterError(
        f"k3s has not written every Secret again after {timeout:.0f} s, so the old key was kept",
        "Read this server's log, then run again.",
    )


def _in_background(change: KeyChange, stage: str, timeout: float) -> Future[None]:
    """Some stages answer only at their end. An error of this step must not wait for that."""
    request: Future[None] = Future()

    def send() -> None:
        try:
            change.put_stage(stage, timeout)
        except ClusterError as error:
            request.set_exception(error)
        else:
            request.set_result(None)

    threading.Thread(target=send, daemon=True).start()
    return request


def _failures(api: Api) -> set[tuple[str, str]]:
    """Only an event tells that k3s has given up."""
    events = api.list(_EVENTS, lambda event: event["metadata"], fieldSelector="reason=SecretsUpdateError")
    return {(each["name"], each["resourceVersion"]) for each in events}


def _finish(change: KeyChange) -> Outcome:
    """What k3s has left: all of the work, or the old keys beyond the one that it drops."""
    server, done = change.server, "every Secret has the new key, and the old key is gone"
    if change.stage not in (ACTIVATED, FINISHED):
        raise RefusedError("This server does not write with the new key, so the old key was kept", "Run again.")
    change.save()
    change.annotate_node()
    if change.stage == ACTIVATED:
        new_keys = [key for key in read_keys(server) if key.id not in change.old]
        count = _rewrite_secrets(server)
        if left := secrets_under_other_keys(server, new_keys):
            raise ClusterError(
                f"The Secrets {listing(left)} are still stored under an old key, so that key was kept",
                "Check that no API server outside this run writes to the datastore, then run again.",
            )
        change.write_keys(new_keys)
        change.annotate_node()
        done = f"wrote {count} Secret(s) again; {done}"
    return Outcome(True, done)


def _rewrite_secrets(server: Server) -> int:
    """An API server stores an unchanged object again if its key is not the active key."""
    api = server.api

    def rewrite(place: tuple[str, str]) -> None:
        namespace, name = (urllib.parse.quote(part, safe="") for part in place)
        response = api.send("PATCH", f"/api/v1/namespaces/{namespace}/secrets/{name}", {})
        if response.status not in (200, 404, 409):  # With a conflict, someone else has just written it.
            advice = f"The old key was kept. See that the Secret {namespace}/{name} can be updated, then run again."
            raise ApiError(api.url, response, advice)

    places = api.metadata(ALL_SECRETS, lambda each: (str(each["namespace"]), str(each["name"])))
    with ThreadPoolExecutor(_WRITERS) as pool:
        return len(list(pool.map(rewrite, places)))
