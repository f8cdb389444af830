"""Restart a server, so that it takes the encryption keys from the datastore, and check that it works with them."""

from __future__ import annotations

import contextlib

from ..._clock import Timeouts
from ..._distribution import RKE2
from ..._errors import ClusterError, NodeError
from ..._facts.encryption import FINISHED
from ..._printable_text import listing
from ..._server.encryption_files import read_keys, state_of
from ..._server.k3s_server import Server
from ..._server.loaded_keys import LoadedKeys
from ..._server.secrets_at_rest import secrets_under_other_keys
from ..._server.start_service import ServiceStart
from ..._server.start_without_peer import clear_server_setting, put_server_setting_back
from ..._steps.encryption_steps import RestartWithEncryptionKeys, VerifyEncryptionKey, WaitForEncryptionKeys
from ..shared.restart_server import RestartGoal, restart_server
from ..step_context import StepContext
from ..step_outcome import Outcome
from .key_change import KeyState

_MOST_STARTS = 4
_RECOVERY_TIMEOUT = 20.0
_SHORTEST_WAIT_FOR_RELOAD = 90.0


class _HasKeysOfStage(RestartGoal):
    def __init__(self, context: StepContext, step: RestartWithEncryptionKeys) -> None:
        super().__init__(context.server, context.timeouts)
        self._stage, self._wait_ready = step.stage, step.options.wait_ready
        self._keys = KeyState(context.server, step.old)

    def problem(self) -> str | None:
        return self._files_problem() or self._health_problem() or self._node_problem()

    def needs_restart(self) -> bool:
        """A server that has the files gets time to recover from anything else."""
        if self._files_problem() or all(self._health_problem() for __ in self.server.clock.poll(_RECOVERY_TIMEOUT, 1)):
            return True
        if self._node_problem():
            return True
        if not (self._stage and self.server.runs_apiserver):
            return False
        # A restart of RKE2 replaces only an API server that cannot reload the file.
        loaded = LoadedKeys(self.server)
        return not (loaded.are_current or (loaded.will_reload and self.server.node.distribution == RKE2))

    def restart(self) -> list[str]:
        server = self.server
        clear_server_setting(server)
        start = ServiceStart(server.node, server.clock, server.known())
        # In older releases, a server without etcd takes the files of whichever server answers, and those may be old.
        for __ in range(_MOST_STARTS - 1 if server.datastore == "none" else 0):
            start.wait_until_steady(self._health_problem, self.timeouts._replace(settle=0))
            if not self._files_problem():
                break
            start = ServiceStart(server.node, server.clock, server.known())
        start.wait_until_steady(self.problem, self.timeouts)
        return [f"restarted at the stage {self._keys.stage}"]

    def _files_problem(self) -> str | None:
        keys = self._keys
        if self._stage and (keys.stage != self._stage or state_of(self.server) != keys.fitting_state):
            return f"it has not got the encryption configuration of the stage {self._stage}"
        return None

    def _health_problem(self) -> str | None:
        return self.server.unhealthy(self.server.passwd().get("node")) if self._wait_ready else None

    def _node_problem(self) -> str | None:
        if self._keys.node_state not in (None, state_of(self.server)):
            return "its Node shows another stage of secrets encryption than its files"
        return None


def restart_with_encryption_keys(context: StepContext, step: RestartWithEncryptionKeys) -> Outcome:
    outcome = restart_server(_HasKeysOfStage(context, step), step.options)
    put_server_setting_back(context.server)
    return outcome or Outcome(False, "it has these keys")


def wait_for_encryption_keys(context: StepContext, step: WaitForEncryptionKeys) -> Outcome:
    await_loaded_keys(context.server, context.timeouts)
    return Outcome(False, "its API server has loaded the keys")


def await_loaded_keys(server: Server, timeouts: Timeouts) -> None:
    for __ in server.clock.poll(max(timeouts.timeout, _SHORTEST_WAIT_FOR_RELOAD), interval=2):
        with contextlib.suppress(ClusterError):
            if LoadedKeys(server).are_current:
                return
    raise NodeError(
        "This server's API server has not loaded the encryption keys, so the next stage was not begun",
        "Read the API server's log, fix the cause, and run again.",
    )


def verify_encryption_key(context: StepContext, step: VerifyEncryptionKey) -> Outcome:
    server = context.server
    if problem := old_key_problem(server, step.old):
        raise NodeError(f"The old encryption key is still in use: {problem}", "Run again.")
    return Outcome(False, f"encrypts Secrets with {read_keys(server)[0].name}")


def old_key_problem(server: Server, old: list[str]) -> str | None:
    keys = KeyState(server, old)
    if keys.stage != FINISHED:
        return "this server has it"
    if keys.is_unsaved:
        return "the datastore has another encryption configuration than this server"
    left = secrets_under_other_keys(server, read_keys(server))
    return f"the Secrets {listing(left)} are stored under another key than the new one" if left else None
