"""The one server that changes the keys: through k3s's route where that can, and otherwise in k3s's own files."""

from __future__ import annotations

import os
import typing as t

from ..._cluster.kube.api import ApiError
from ..._errors import ClusterError, RefusedError
from ..._facts.encryption import FINISHED, REWRITING, START, KeyStage, stage_of
from ..._node.node_identity import node_name
from ..._printable_text import listing
from ..._server.datastore import read_stored
from ..._server.encryption_files import config_digest, key_facts, read_keys, state_of
from ..._server.k3s_server import Server
from ..._server.secrets_at_rest import secrets_under_other_keys
from ..._tokens.bootstrap_data import ENCRYPTION_CONFIG, ENCRYPTION_STATE
from ..._tokens.encryption_config import AESCBC, Key, format_keys
from ..rotate.datastore_token import describe_answer, save_bootstrap_files

_FILES = (ENCRYPTION_CONFIG, ENCRYPTION_STATE)
_AGREEMENT_TIMEOUT = 30.0
ALL_SECRETS = "/api/v1/secrets"
_FIND_THEIR_KEY = (
    "No key was dropped. If another server has their key, include that server in the run. Otherwise put the key back "
    "from an older snapshot, or delete those Secrets from the datastore. Then run again."
)


class KeyState:
    """How far one server has come."""

    def __init__(self, server: Server, old: t.Collection[str]) -> None:
        self.server = server
        self.old = old

    @property
    def stage(self) -> KeyStage:
        return stage_of(key_facts(read_keys(self.server)), self.old)

    @property
    def fitting_state(self) -> str:
        """What the state file must hold for this configuration. An earlier rotation's end counts as a start."""
        stage, digest = self.stage, config_digest(self.server)
        is_after_earlier = stage == START and state_of(self.server) == f"{FINISHED}-{digest}"
        return f"{FINISHED if is_after_earlier else stage}-{digest}"

    @property
    def node_state(self) -> str | None:
        """None for a server without a Node or without an API server."""
        server = self.server
        return server.nodes.encryption_states().get(node_name(server.node)) if server.runs_apiserver else None

    @property
    def is_rewriting(self) -> bool:
        return (self.node_state or "").partition("-")[0] in REWRITING

    @property
    def is_unsaved(self) -> bool:
        stored = read_stored(self.server)
        return bool(stored and stored["files"] and set(_FILES) - (set(stored["files"]) - set(stored["differing"])))


class KeyChange(KeyState):
    def __init__(self, server: Server, old: t.Collection[str]) -> None:
        super().__init__(server, old)
        self._earlier_date = max(map(server.modified, _FILES))

    @property
    def provider(self) -> str:
        return self.server.node.setting("secrets-encryption-provider") or AESCBC

    @property
    def has_staged_routes(self) -> bool:
        """k3s refuses them for secretbox, and on a server that has no Node."""
        providers = {self.provider, *(key.provider for key in read_keys(self.server))}
        return providers == {AESCBC} and self.node_state is not None

    def check_secrets_open(self) -> None:
        """If they do not, their key may be in the datastore alone, and saving this server's files would destroy it."""
        if unreadable := secrets_under_other_keys(self.server, read_keys(self.server)):
            raise RefusedError(f"No key of this server opens the Secrets {listing(unreadable)}", _FIND_THEIR_KEY)
        try:
            self.server.api.names(ALL_SECRETS)
        except ApiError as error:
            raise RefusedError(f"This server cannot read the Secrets: {error.cause}", _FIND_THEIR_KEY) from None

    def check_ready_for_stage(self) -> None:
        self.check_secrets_open()
        differing: list[str] = []
        for __ in self.server.clock.poll(_AGREEMENT_TIMEOUT, interval=1):
            own = state_of(self.server)
            differing = [name for name, state in self.server.nodes.encryption_states().items() if state != own]
            if not differing:
                return
        raise RefusedError(
            f"The next stage was not begun, since {listing(differing)} is at another stage of secrets encryption",
            "Run again. If that server is gone for good, delete its Node first.",
        )

    def put_stage(self, stage: str, timeout: float) -> None:
        response = self.server.supervisor.put_encryption_stage(self.server.passwd().get("server", ""), stage, timeout)
        if response.status != 200:
            raise ClusterError(
                f"The stage {stage} of secrets encryption failed: {describe_answer(response)}",
                "This server's log has the cause. Fix that and run again. Until then, restart no server.",
            )

    def write_keys(self, keys: t.Sequence[Key]) -> None:
        self.server.node.machine.write(self.server.path(ENCRYPTION_CONFIG), format_keys(keys))
        self.save(always=True)

    def save(self, *, always: bool = False) -> None:
        """Bring the state file and the datastore into step with the configuration."""
        server, machine = self.server, self.server.node.machine
        if state_of(server) != self.fitting_state:
            machine.write(server.path(ENCRYPTION_STATE), self.fitting_state.encode())
            always = True
        if always or self.is_unsaved or server.clock.now() < self._earlier_date:
            # A peer does not start if its own files are newer. In older releases, a peer may have dropped the old key.
            date = max(server.clock.now(), self._earlier_date)
            for name in _FILES:
                os.utime(machine.locate(server.path(name)), (date, date))
            save_bootstrap_files(server)

    def annotate_node(self) -> None:
        """Only once no re-encryption can be running, since the annotation is the only sign of one."""
        if self.node_state not in (None, state_of(self.server)):
            self.server.nodes.set_encryption_state(node_name(self.server.node), state_of(self.server))
