"""The part of a plan that takes the servers from wherever they are to a new encryption key.

No server may write with a key before every server can read with it, and no key may go while a server writes with it.
k3s's single stage does not wait for other API servers, so it is used only where there is none.
"""

from __future__ import annotations

import typing as t

from ..._errors import RefusedError
from ..._facts.encryption import ACTIVATED, FINISHED, KEY_STAGES, PREPARED, START, KeyStage, secret_name, stage_of
from ..._facts.fleet import Fleet, ServerView
from ..._facts.releases import SINGLE_STAGE_KEY_ROTATION, lacks, release_of
from ..._facts.survey import EncryptionFacts, EncryptionKey
from ..._printable_text import listing
from ..._steps.encryption_steps import (
    ActivateEncryptionKey,
    AddEncryptionKey,
    ReencryptSecrets,
    RestartWithEncryptionKeys,
    RotateEncryptionKeys,
    SaveEncryptionConfig,
    WaitForEncryptionKeys,
)
from ..plan import Plan, Wave
from .rolling_restart import RollingRestart, api_outage
from .workload_effects import is_rke2

_RESTART_TITLES = {
    START: "Restart the servers that lag behind, one at a time",
    PREPARED: "Restart the servers one at a time, so that each can read with the new key",
    ACTIVATED: "Restart the servers one at a time, so that each writes with the new key",
    FINISHED: "Restart the servers one at a time, so that each drops the old key",
}


def encryption_of(server: ServerView) -> EncryptionFacts:
    return server.control["encryption"] or EncryptionFacts(
        keys=[],
        foreign=None,
        digest="",
        stage=None,
        modified=0.0,
        is_rewriting=False,
        has_kubelet=False,
        has_unused_key=False,
    )


def keys_of(fleet: Fleet) -> list[EncryptionKey]:
    return list({key["id"]: key for server in fleet.servers for key in encryption_of(server)["keys"]}.values())


def foreign_reason(fleet: Fleet) -> str | None:
    return next(filter(None, (encryption_of(server)["foreign"] for server in fleet.servers)), None)


def has_managed_key(fleet: Fleet) -> bool:
    return bool(keys_of(fleet)) and not foreign_reason(fleet)


class EncryptionKeyWaves:
    def __init__(self, fleet: Fleet, old: t.Iterable[str], *, hand_over: bool, are_healthy: bool = False) -> None:
        """With `are_healthy`, earlier waves bring every server back, and the survey may have found the API down."""
        self._unhealthy = [server for server in fleet.servers if server.control["unhealthy"] and not are_healthy]
        self._fleet, self._old, self._hand_over = fleet, sorted(old), hand_over
        if without := [server.host for server in fleet.servers if not encryption_of(server)["keys"]]:
            raise RefusedError(
                f"The other servers encrypt Secrets, and {listing(without)} do not",
                "If you are turning secrets encryption on or off, restart every server. Then run again.",
            )
        # The server that has come furthest, which is the one that made the last change.
        self.changer = max(fleet.servers, key=self._rank)
        self._kept = self._keys_to_keep()
        self.stage = ACTIVATED if self._kept else self._stage_of(self.changer)
        self._check_changer()

    @property
    def is_single_stage(self) -> bool:
        version, is_alone = self.changer.facts["version"], self._api_servers == [self.changer]
        has_route = release_of(version) is not None and not lacks(version, SINGLE_STAGE_KEY_ROTATION)
        fits_stage = self._stage_of(self.changer) in (START, FINISHED) or encryption_of(self.changer)["is_rewriting"]
        return is_alone and has_route and self._has_node(self.changer) and fits_stage

    def add_holders(self, plan: Plan) -> None:
        """The servers to ask for the keys that must be kept."""
        needed = {name for wave in plan.waves for name in wave.needs}
        for key, host in self._kept.items():
            if secret_name(key) in needed:
                plan.holders.setdefault(host, []).append(secret_name(key))

    def repairs(self) -> list[Wave]:
        """For a rotation that was begun before: afterwards every server is healthy, and the datastore is up to date."""
        keep = [] if self.is_single_stage else sorted(map(secret_name, self._kept))
        title = "Save the newest encryption configuration to the datastore"
        save = Wave(title, [self.changer.host], SaveEncryptionConfig(self._old, keep), keep)
        due = [s for s in self._fleet.servers if s in self._unhealthy or encryption_of(s)["is_rewriting"]]
        title = "Restart the servers that are not healthy, or whose re-encryption has stalled"
        restarts = list(self._restarts(title, due, None, [server for server in due if server.is_down]))
        return [*([] if self.changer in self._unhealthy else [save]), *restarts, *([save] if restarts else [])]

    def stages(self, *, resumes: bool) -> list[Wave]:
        changer, old = [self.changer.host], self._old
        if self.is_single_stage:
            title = "Add a key, write every Secret again with it, and drop the old key"
            others = [server for server in self._fleet.servers if server is not self.changer]
            restarts = self._restarts(_RESTART_TITLES[FINISHED], others, FINISHED)
            return [Wave(title, changer, RotateEncryptionKeys(old)), *restarts]
        changes = {
            PREPARED: Wave("Add a new encryption key", changer, AddEncryptionKey(old)),
            ACTIVATED: Wave("Make the new key the active key", changer, ActivateEncryptionKey(old)),
            FINISHED: Wave("Write every Secret again, and drop the old key", changer, ReencryptSecrets(old)),
        }
        waves = self._spread(self.stage) if resumes else []
        for stage in KEY_STAGES[KEY_STAGES.index(self.stage) + 1 :]:
            waves += [changes[stage], *self._spread(stage)]
        return waves

    def _spread(self, stage: KeyStage) -> list[Wave]:
        waves = list(self._restarts(_RESTART_TITLES[stage], self._fleet.servers, stage))
        if is_rke2(self._fleet):
            title = f"Wait until every API server has loaded the keys of the stage {stage}"
            waves.append(Wave(title, [server.host for server in self._api_servers], WaitForEncryptionKeys()))
        return waves

    def _restarts(
        self, title: str, due: list[ServerView], stage: KeyStage | None, together: t.Sequence[ServerView] = ()
    ) -> t.Iterator[Wave]:
        restart = RollingRestart(due, together, self._hand_over, self.changer)
        # An etcd-only server is never ready without an API server, which may in turn be waiting for it.
        has_api = stage is not None or any(s.holds_datastore or s.control["answers"] for s in self._api_servers)
        for hosts, options in restart.groups(self._fleet, wait_ready=has_api):
            yield Wave(title, hosts, RestartWithEncryptionKeys(self._old, stage, options))

    def _keys_to_keep(self) -> dict[str, str]:
        """Each with a server that has it. After `rotate-keys` by hand, the peers still write with a dropped key."""
        stage, kept = self._stage_of(self.changer), {}
        for server in self._fleet.servers if stage in (ACTIVATED, FINISHED) else ():
            keys = encryption_of(server)["keys"]
            is_changer_at_work = server is self.changer and stage == ACTIVATED
            in_use = keys if is_changer_at_work else keys[:1] if server.control["apiserver"] else []
            kept.update({key["id"]: server.host for key in in_use if key["id"] in self._old})
        return kept

    def _check_changer(self) -> None:
        changer, own = self.changer, {key["id"] for key in encryption_of(self.changer)["keys"]}
        stored = self._fleet.stored["encryption_keys"] if self._fleet.stored else []
        if set(stored) - {key["id"] for key in keys_of(self._fleet)}:
            raise RefusedError(
                "The datastore has an encryption key that no server in this run has, and a new key would overwrite it",
                "Include the server on which a rotation was begun. If that server is lost, copy encryption-config.json "
                "from one of the others to a safe place, restart them one at a time, and run again.",
            )
        if not changer.control["apiserver"]:
            raise RefusedError(
                f"{changer.host} has a newer encryption configuration than any API server",
                "Restart the other servers, one at a time. Then run again.",
            )
        if changer in self._unhealthy and self._kept.keys() - own:
            raise RefusedError(
                f"{changer.host} has dropped a key that other servers still write with, and is not healthy",
                f"Restart no other server, since only they have that key. Fix {changer.host}, then run again.",
            )

    def _rank(self, server: ServerView) -> tuple[int, bool, bool, bool, bool, bool]:
        control, stage = server.control, KEY_STAGES.index(self._stage_of(server))
        is_rewriting, is_healthy = encryption_of(server)["is_rewriting"], not control["unhealthy"]
        return stage, is_rewriting, control["apiserver"], is_healthy, self._has_node(server), server.holds_datastore

    def _stage_of(self, server: ServerView) -> KeyStage:
        return stage_of(encryption_of(server)["keys"], self._old)

    def _has_node(self, server: ServerView) -> bool:
        """With the API down, its settings must do."""
        nodes = self._fleet.membership["nodes"]
        is_listed = any(node["control_plane"] and node["name"] == server.facts["node_name"] for node in nodes)
        return is_listed if nodes else encryption_of(server)["has_kubelet"]

    @property
    def _api_servers(self) -> list[ServerView]:
        return [server for server in self._fleet.servers if server.control["apiserver"]]


def outage_line(fleet: Fleet, plan: Plan) -> str:
    steps = ((wave.step, host) for wave in plan.waves for host in wave.hosts)
    restarted = [host for step, host in steps if isinstance(step, RestartWithEncryptionKeys) and step.stage]
    if not restarted:
        return "No server restarts for the encryption key. The API server takes up to a minute to load that key."
    times = {1: "once", 2: "up to twice", 3: "up to three times"}.get(restarted.count(restarted[0]), "up to four times")
    restarts = f"For the encryption key, {listing(dict.fromkeys(restarted))} will restart {times}."
    why = api_outage(fleet)
    return f"{restarts} Each time, the API WILL BE DOWN{why}" if why else f"{restarts} The API stays up for that."
