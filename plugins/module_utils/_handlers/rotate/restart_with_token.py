"""Restart one server onto the wanted passwords, and mend what a half-done rotation left in its way."""

from __future__ import annotations

import typing as t

from ..._clock import Timeouts
from ..._errors import NodeError
from ..._node.find_k3s_service import discover
from ..._node.node_identity import pin_name
from ..._node.rewrite_token import set_token
from ..._server.datastore import read_stored
from ..._server.etcd_quorum import transfer_leadership, wait_for_peers
from ..._server.fatal_log_lines import NEWER_ON_DISK, WRONG_TOKEN
from ..._server.server import Server
from ..._server.start_service import ServiceStart, StartError
from ..._steps.rotate import RestartWithNewToken, RotateDatastoreToken
from ..._tokens.bootstrap_data import PASSWD
from ..._tokens.timestamps import timestamp
from ..._tokens.token_formats import fingerprint
from ..outcome import Outcome
from ..shared.check_token_kept import check_token_kept
from ..shared.verify_server import TokenCheck
from .datastore_token import put_token
from .update_agent import note_restart_pending, restart_pending

_MOST_CATCH_UPS = 3
_RECOVERY_TIMEOUT = 20.0


def restart_server(server: Server, step: RestartWithNewToken, timeouts: Timeouts) -> Outcome:
    token = step.token
    check = TokenCheck(server, token, step.node_token, wait_ready=step.wait_ready)
    began = server.clock.now()
    done: list[str] = []
    warnings: list[str] = []
    unproven = restart_pending(server.node, server.service.state())
    if unproven or check.refusal() or all(check.trouble() for __ in server.clock.poll(_RECOVERY_TIMEOUT)):
        if server.datastore == "etcd" and not step.down:
            peers = wait_for_peers(server, timeouts.timeout)
            if step.leader_candidates is not None:
                done, warnings = transfer_leadership(server, peers, step.leader_candidates)
        done += [*pin_name(server.node), *_start(server, step, check, timeouts), f"restarted, accepts {token}"]
        _check_kept(server, step)
    if _passwd_is_unsaved(server, check.password, began):
        put_token(server, RotateDatastoreToken(token))
        done.append("brought its passwd file and the datastore into step")
    return Outcome(bool(done), "; ".join(done) or f"already serves {token}", warnings=warnings)


def _passwd_is_unsaved(server: Server, password: str, began: float) -> bool:
    """k3s writes a changed agent token into passwd and never saves that. The difference stops its next start."""
    stored = read_stored(server)
    if stored:
        return PASSWD in stored["differing"]
    return server.modified(PASSWD) >= began or server.passwd().get("server") != password


def _check_kept(server: Server, step: RestartWithNewToken) -> None:
    try:
        check_token_kept(server.node, step.token, server.clock, node_token=step.node_token)
    except NodeError:
        # It may be serving the new token all the same. Only another restart can show that the cause is gone.
        note_restart_pending(server.node, server.service.state())
        raise


def _start(server: Server, step: RestartWithNewToken, check: TokenCheck, timeouts: Timeouts) -> list[str]:
    fixes: list[str] = []
    for catch_ups_left in reversed(range(_MOST_CATCH_UPS + 1)):
        try:
            _start_over_passwd(server, check.trouble, timeouts, fixes)
            break
        except StartError as error:
            held = server.node.token
            own_file = held is None or held.path == server.path("token")  # k3s writes that one too.
            if not own_file or not catch_ups_left:
                _check_kept(server, step)
            if error.fatal is None or error.fatal.cause is not WRONG_TOKEN or not catch_ups_left:
                raise
            if _configure(server, check.password):
                continue  # A start in a crash loop had written its old token over ours.
            old = _own_copys_password(server) if server.datastore == "etcd" else None
            if old is None or old == check.password:
                server.service.restart()  # Leave it trying, as we found it.
                raise
            _catch_up(server, old, check.password, timeouts, fixes)
    return list(dict.fromkeys(fixes))


def _start_over_passwd(
    server: Server, trouble: t.Callable[[], str | None], timeouts: Timeouts, fixes: list[str]
) -> None:
    """If a newer passwd file stops the start, set it aside: k3s restores a missing one from the datastore."""
    try:
        ServiceStart(server.node, server.clock, server.known()).wait_until_steady(trouble, timeouts)
    except StartError as error:
        text, content = error.fatal.text if error.fatal else "", server.read(PASSWD)
        if (
            f"{PASSWD} {NEWER_ON_DISK.marker}" not in text
            or text.count(f"{server.node.server_dir}/") > 1
            or content is None
        ):
            raise
        stamp = timestamp(server.clock.now()).replace(":", "")
        copy = server.path(f"k3stoken/passwd-{stamp}-{len(fixes)}")
        server.node.machine.write(copy, content)
        server.node.machine.remove(server.path(PASSWD))
        fixes.append(f"moved a passwd file that was newer than the datastore to {copy}")
        ServiceStart(server.node, server.clock, server.known()).wait_until_steady(trouble, timeouts)


def _own_copys_password(server: Server) -> str | None:
    stored = read_stored(server)
    return server.passwords().get(stored["fingerprints"][0]) if stored else None


def _catch_up(server: Server, old: str, new: str, timeouts: Timeouts, fixes: list[str]) -> None:
    """A member that missed the rotation, or died before it was in its file, opens only with the old token.

    Once etcd runs, it learns of the new one, and k3s dies.
    """
    _configure(server, old)
    try:
        _start_over_passwd(server, lambda: server.unhealthy(None), timeouts, fixes)
    except StartError:
        _configure(server, new)
        fixes.append(f"let etcd catch up under {fingerprint(old)}")
    else:
        raise NodeError(f"The datastore still has {fingerprint(old)}, and this server runs on it again", "Run again.")


def _configure(server: Server, password: str) -> bool:
    """With the service stopped, since k3s rewrites server/token as it starts. Returns whether anything changed."""
    server.service.stop()
    return bool(set_token(discover(server.node.machine, server.node.service.name), password))
