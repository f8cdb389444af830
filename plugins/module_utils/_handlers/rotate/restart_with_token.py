"""Restart one server with the new tokens, and fix what a half-done rotation left in its way."""

from __future__ import annotations

import typing as t

from ..._clock import Timeouts
from ..._errors import NodeError
from ..._node.find_k3s_service import discover
from ..._node.rewrite_token import set_token
from ..._server.datastore import read_stored
from ..._server.fatal_log_lines import NEWER_ON_DISK, WRONG_TOKEN
from ..._server.k3s_server import Server
from ..._server.start_service import ServiceStart, StartError
from ..._steps.rotate_steps import RestartWithNewToken
from ..._tokens.bootstrap_data import PASSWD
from ..._tokens.timestamps import timestamp
from ..._tokens.token_formats import fingerprint
from ..shared.check_token_kept import check_token_kept
from ..shared.restart_server import RestartGoal, restart_server
from ..shared.verify_server import TokenCheck
from ..step_context import StepContext
from ..step_outcome import Outcome
from .datastore_token import put_token
from .update_agent import mark_restart_pending, restart_pending

_MOST_CATCH_UPS = 3
_RECOVERY_TIMEOUT = 20.0


class _AcceptsToken(RestartGoal):
    def __init__(self, server: Server, timeouts: Timeouts, step: RestartWithNewToken) -> None:
        super().__init__(server, timeouts)
        self._step = step
        self._check = TokenCheck(server, step.token, step.node_token, wait_ready=step.options.wait_ready)

    def problem(self) -> str | None:
        return self._check.trouble()

    def needs_restart(self) -> bool:
        """A server that has the token gets time to recover from anything else."""
        if restart_pending(self.server.node, self.server.service.state()) or self._check.refusal():
            return True
        return all(self.problem() for __ in self.server.clock.poll(_RECOVERY_TIMEOUT))

    def restart(self) -> list[str]:
        fixes = _start(self.server, self._step, self._check, self.timeouts)
        _check_kept(self.server, self._step)
        return [*fixes, f"restarted, accepts {self._step.token}"]


def restart_with_new_token(context: StepContext, step: RestartWithNewToken) -> Outcome:
    server, began = context.server, context.clock.now()
    password = server.password(step.token)
    outcome = restart_server(_AcceptsToken(server, context.timeouts, step), step.options)
    if _passwd_is_unsaved(server, password, began):
        put_token(server, step.token)
        done = [*([outcome] if outcome else []), Outcome(True, "brought its passwd file and the datastore into step")]
        return Outcome.of(done, "; ".join(each.message for each in done))
    return outcome or Outcome(False, f"already serves {step.token}")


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
        mark_restart_pending(server.node, server.service.state())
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
