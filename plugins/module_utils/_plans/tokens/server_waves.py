"""The part of a plan that takes the servers from wherever they are to the target."""

from __future__ import annotations

import urllib.parse

from ..._facts import keyring
from ..._facts.fleet import Fleet, ServerView
from ..._facts.steps import Put, Restart, Rewrite, Upload
from ..._facts.survey import KeyringFacts, Snapshot
from ..._tokens.bootstrap_data import PASSWD
from ..notes import snapshot_step
from ..plan import Wave
from ..restarts import in_order, members_of
from . import offsite
from .request import Request
from .target import Target


class ServerWaves:
    def __init__(self, fleet: Fleet, request: Request, target: Target, now: float) -> None:
        self._now = now
        self._fleet = fleet
        self._request = request
        self._target = target
        self._stale = target.stale(fleet.known)
        self._wanted = {"server": target.token, "node": target.node_token}
        self._handler = self._choose_handler()
        self.snapshots: list[tuple[str, Snapshot]] = []

    def opening(self, *, snapshot: bool = True) -> list[Wave]:
        target, handler = self._target, self._handler
        moves = handler is not None and self._datastore_is_behind()
        waves: list[Wave] = []
        changes = moves or target.agent_token != target.current_agent_token
        if snapshot and changes and handler and not handler.control["unhealthy"]:
            waves += self._snapshot(handler, target.current, "before")
        if handler and moves:
            shown = "the new token" if target.token == self._request.spare else target.token
            waves.append(self._put(handler, f"Move the datastore to {shown}"))
        waves += self._mending_puts(handler if moves else None)
        hosts = [server.host for server in self._fleet.servers if self._must_be_rewritten(server)]
        if hosts:
            waves.append(
                Wave("Rewrite the servers' token", hosts, Rewrite(target.token, target.agent_token, self._stale))
            )
        return waves + self._restarts()

    def closing_snapshot(self, recorded: KeyringFacts, *, always: bool = False) -> list[Wave]:
        pending = next((entry["fingerprint"] for entry in recorded["tokens"] if entry["state"] == "pending"), None)
        if not (always or pending or self.snapshots or offsite.is_owed(self._fleet)):
            return []
        server = self._handler or next(server for server in self._fleet.servers if server.holds_datastore)
        sender = offsite.uploader(self._fleet, server)
        upload = Upload(pending or offsite.owed_by(sender) or "") if sender else None
        return self._snapshot(sender or server, self._target.token, "after", upload)

    def _choose_handler(self) -> ServerView | None:
        """The server to send the token to: one that has had it before, else the one that the others join through."""
        joined = [urllib.parse.urlsplit(server.facts["server"] or "").hostname for server in self._fleet.servers]

        def rank(server: ServerView) -> tuple[bool, bool, int]:
            names = {server.host, server.facts["node_name"], *server.control["addresses"]}
            has_had_it = server.control["passwd"]["server"] == self._target.token
            return bool(server.control["unhealthy"]), not has_had_it, -sum(name in names for name in joined)

        able = (
            s for s in self._fleet.servers if s.holds_datastore and s.control["answers"] and s.control["can_rotate"]
        )
        return min(able, key=rank, default=None)

    def _datastore_is_behind(self) -> bool:
        stored, token = self._fleet.stored, self._target.token
        if stored is None:
            return self._target.rival is not None
        return stored["fingerprints"] != [token] or (stored["passwd"] or self._wanted)["server"] != token

    def _must_be_rewritten(self, server: ServerView) -> bool:
        configured = server.facts["token"]
        return (
            (configured is not None and configured["fingerprint"] != self._target.token)
            or server.facts["stale_ca_hash"]
            or server.agent_token != self._target.agent_token
            or any(copy["fingerprint"] in self._stale for copy in server.facts["shadowed"])
        )

    def _is_sound(self, server: ServerView) -> bool:
        return not server.control["unhealthy"] and server.control["accepts"] == self._wanted

    def _mending_puts(self, already_sent_to: ServerView | None) -> list[Wave]:
        """For servers that need no restart now, and would fail at their next."""
        sound = [server for server in self._fleet.servers if self._is_sound(server)]
        astray = [
            server for server in sound if server.control["passwd"] != self._wanted and server is not already_sent_to
        ]
        if astray or already_sent_to:  # A failed rotation has left its token in their files.
            return [self._put(server, f"Put the token back into the files of {server.host}") for server in astray]
        stored = self._fleet.stored
        if stored:  # k3s never saves an edited agent token to the datastore, and then dies of the difference.
            newer = any(each and PASSWD in each["newer"] for each in (server.control["stored"] for server in sound))
            unsaved = newer or (stored["passwd"] or self._wanted) != self._wanted
        else:  # We cannot look, so only the keyring can vouch for it.
            ring = self._fleet.keyring
            recorded = keyring.find(ring, "agent", "current")
            vouched = ring["tokens"] and (recorded and recorded["fingerprint"]) == self._target.agent_token
            unsaved = not vouched and (self._target.resumes and self._request.goal != "server")
        return [self._put(server, "Save the passwd file to the datastore") for server in sound[:1] if unsaved]

    def _put(self, server: ServerView, title: str) -> Wave:
        newest = max(other.control["passwd_modified"] for other in self._fleet.servers)
        return Wave(title, [server.host], Put(self._target.token, self._target.rival, newest))

    def _snapshot(self, server: ServerView, token: str, moment: str, upload: Upload | None = None) -> list[Wave]:
        if server.control["datastore"] == "external":
            return []
        step = snapshot_step(server.facts["node_name"], token, self._now, moment)
        self.snapshots.append((token, step.snapshot))
        step.upload, bucket = upload, server.control["offsite"]
        also = f", also to {bucket['place']}" if upload and bucket else ""
        return [Wave(f"Snapshot the datastore {moment} the change{also}", [server.host], step)]

    def _restarts(self) -> list[Wave]:
        """Servers that are down come first and together: they cost no quorum, and one alone may not regain it."""
        servers = self._fleet.servers
        due = [server for server in servers if not self._is_sound(server) or server.facts["restart_pending"]]
        down = [server for server in due if server.is_down]
        rest = in_order((server for server in due if server not in down), self._handler)
        # An etcd-only server is never ready without an API server, which may in turn be waiting for it.
        api_is_up = any(s.control["apiserver"] and (s.control["answers"] or s.holds_datastore) for s in servers)
        restarted = [server for server in servers if server not in due]
        waves = []
        for group in ([down] if down else []) + [[server] for server in rest]:
            hosts = [server.host for server in group]
            step = Restart(
                token=self._target.token,
                node_token=self._target.node_token,
                down=group is down,
                await_ready=api_is_up or group[0].control["apiserver"],
                restarted_members=members_of(restarted) if self._request.hand_over else None,
            )
            waves.append(Wave(f"Restart {', '.join(hosts)}", hosts, step))
            restarted += group
        return waves
