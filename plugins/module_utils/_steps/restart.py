"""Restart one server onto the wanted passwords, and mend what a half-done rotation left in its way."""

from __future__ import annotations

import typing as t

from .._clock import Patience
from .._errors import NodeError
from .._facts.steps import Put, Restart
from .._node.discovery import discover
from .._node.identity import pin_name
from .._node.rewrite import set_token
from .._server.datastore import read_stored
from .._server.fatal_lines import NEWER_ON_DISK, WRONG_TOKEN
from .._server.quorum import await_peers, hand_over
from .._server.server import Server
from .._server.startup import Start, StartError
from .._tokens.bootstrap_data import PASSWD
from .._tokens.formats import fingerprint
from .._tokens.timestamps import timestamp
from .agent import note_restart_pending, restart_pending
from .came_back import check_kept
from .outcome import Outcome
from .put import put_token
from .verify import Gate

_MOST_CATCH_UPS = 3
_RECOVERY_PATIENCE = 20.0


def restart_server(server: Server, step: Restart, patience: Patience) -> Outcome:
    token = step.token
    gate = Gate(server, token, step.node_token, await_ready=step.await_ready)
    began = server.clock.now()
    done: list[str] = []
    warnings: list[str] = []
    unproven = restart_pending(server.node, server.service.state())
    if unproven or gate.refusal() or all(gate.trouble() for __ in server.clock.poll(_RECOVERY_PATIENCE)):
        if server.datastore == "etcd" and not step.down:
            peers = await_peers(server, patience.timeout)
            if step.restarted_members is not None:
                done, warnings = hand_over(server, peers, step.restarted_members)
        done += [*pin_name(server.node), *_start(server, step, gate, patience), f"restarted, accepts {token}"]
        _check_kept(server, step)
    if _passwd_is_unsaved(server, gate.password, began):
        put_token(server, Put(token))
        done.append("brought its passwd file and the datastore into step")
    return Outcome(bool(done), "; ".join(done) or f"already serves {token}", warnings=warnings)


def _passwd_is_unsaved(server: Server, password: str, began: float) -> bool:
    """k3s writes a changed agent token into passwd and never saves that. The difference stops its next start."""
    stored = read_stored(server)
    if stored:
        return PASSWD in stored["differing"]
    return server.modified(PASSWD) >= began or server.passwd().get("server") != password


def _check_kept(server: Server, step: Restart) -> None:
    try:
        check_kept(server.node, step.token, server.clock, node_token=step.node_token)
    except NodeError:
        # It may be serving the new token all the same. Only another restart can show that the cause is gone.
        note_restart_pending(server.node, server.service.state())
        raise


def _start(server: Server, step: Restart, gate: Gate, patience: Patience) -> list[str]:
    mends: list[str] = []
    for catch_ups_left in reversed(range(_MOST_CATCH_UPS + 1)):
        try:
            _start_over_passwd(server, gate.trouble, patience, mends)
            break
        except StartError as error:
            held = server.node.token
            own_file = held is None or held.path == server.path("token")  # k3s writes that one too.
            if not own_file or not catch_ups_left:
                _check_kept(server, step)
            if error.fatal is None or error.fatal.cause is not WRONG_TOKEN or not catch_ups_left:
                raise
            if _configure(server, gate.password):
                continue  # A start in a crash loop had written its old token over ours.
            old = _own_copys_password(server) if server.datastore == "etcd" else None
            if old is None or old == gate.password:
                server.service.restart()  # Leave it trying, as we found it.
                raise
            _catch_up(server, old, gate.password, patience, mends)
    return list(dict.fromkeys(mends))


def _start_over_passwd(
    server: Server, trouble: t.Callable[[], str | None], patience: Patience, mends: list[str]
) -> None:
    """If a newer passwd file stops the start, set it aside: k3s restores a missing one from the datastore."""
    try:
        Start(server.node, server.clock, server.known()).await_steady(trouble, patience)
    except StartError as error:
        text, content = error.fatal.text if error.fatal else "", server.read(PASSWD)
        if (
            f"{PASSWD} {NEWER_ON_DISK.marker}" not in text
            or text.count(f"{server.node.server_dir}/") > 1
            or content is None
        ):
            raise
        stamp = timestamp(server.clock.now()).replace(":", "")
        copy = server.path(f"k3stoken/passwd-{stamp}-{len(mends)}")
        server.node.machine.write(copy, content)
        server.node.machine.remove(server.path(PASSWD))
        mends.append(f"moved a passwd file that was newer than the datastore to {copy}")
        Start(server.node, server.clock, server.known()).await_steady(trouble, patience)


def _own_copys_password(server: Server) -> str | None:
    stored = read_stored(server)
    return server.passwords().get(stored["fingerprints"][0]) if stored else None


def _catch_up(server: Server, old: str, new: str, patience: Patience, mends: list[str]) -> None:
    """A member that missed the rotation, or died before it was in its file, opens only with the old token.

    Once etcd runs, it learns of the new one, and k3s dies.
    """
    _configure(server, old)
    try:
        _start_over_passwd(server, lambda: server.unhealthy(None), patience, mends)
    except StartError:
        _configure(server, new)
        mends.append(f"let etcd catch up under {fingerprint(old)}")
    else:
        raise NodeError(f"The datastore still has {fingerprint(old)}, and this server runs on it again", "Run again.")


def _configure(server: Server, password: str) -> bool:
    """With the service stopped, since k3s rewrites server/token as it starts. Returns whether anything changed."""
    server.service.stop()
    return bool(set_token(discover(server.node.machine, server.node.service.name), password))
