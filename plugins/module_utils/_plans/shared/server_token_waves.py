"""The part of a plan that takes the servers from wherever they are to the target."""

from __future__ import annotations

import urllib.parse

from ..._facts import keyring
from ..._facts.fleet import Fleet, ServerView
from ..._facts.survey import KeyringFacts, Snapshot
from ..._steps.rotate_steps import RestartWithNewToken, RewriteServerToken, RotateDatastoreToken
from ..._steps.shared_steps import S3Upload
from ..._tokens.bootstrap_data import PASSWD
from ..plan import Wave
from . import s3_upload
from .fleet_request import FleetRequest
from .rolling_restart import RollingRestart
from .snapshots import snapshot_step
from .target_tokens import TargetTokens


class ServerTokenWaves:
    def __init__(self, fleet: Fleet, request: FleetRequest, target: TargetTokens, now: float) -> None:
        self._now = now
        self._fleet = fleet
        self._request = request
        self._target = target
        self._wanted = {"server": target.token, "node": target.node_token}
        self._receiver = self._choose_receiver()
        self.snapshots: list[tuple[str, Snapshot]] = []

    def waves(self, *, snapshot: bool = True) -> list[Wave]:
        target, receiver = self._target, self._receiver
        moves = receiver is not None and self._datastore_is_behind()
        waves: list[Wave] = []
        changes = moves or target.agent_token != target.current_agent_token
        if snapshot and changes and receiver and not receiver.control["unhealthy"]:
            waves += self._snapshot(receiver, target.current, "before")
        if receiver and moves:
            shown = "the new token" if target.token == self._request.spare else target.token
            waves.append(self._rotate_datastore(receiver, f"Move the datastore to {shown}"))
        waves += self._repairing_waves(receiver if moves else None)
        hosts = [server.host for server in self._fleet.servers if self._must_be_rewritten(server)]
        if hosts:
            waves.append(
                Wave(
                    "Rewrite the servers' token",
                    hosts,
                    RewriteServerToken(target.token, target.agent_token, self._target.stale),
                )
            )
        return waves + self._restarts()

    def closing_snapshot(self, recorded: KeyringFacts, *, always: bool = False) -> list[Wave]:
        pending = next((entry["fingerprint"] for entry in recorded["tokens"] if entry["state"] == "pending"), None)
        if not (always or pending or self.snapshots or s3_upload.is_owed(self._fleet)):
            return []
        server = self._receiver or next(server for server in self._fleet.servers if server.holds_datastore)
        sender = s3_upload.uploader(self._fleet, server)
        upload = S3Upload(pending or s3_upload.owed_by(sender) or "") if sender else None
        return self._snapshot(sender or server, self._target.token, "after", upload)

    def _choose_receiver(self) -> ServerView | None:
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
            return self._target.other_candidate is not None
        return stored["fingerprints"] != [token] or (stored["passwd"] or self._wanted)["server"] != token

    def _must_be_rewritten(self, server: ServerView) -> bool:
        configured = server.facts["token"]
        return (
            (configured is not None and configured["fingerprint"] != self._target.token)
            or server.facts["stale_ca_hash"]
            or server.agent_token != self._target.agent_token
            or any(copy["fingerprint"] in self._target.stale for copy in server.facts["shadowed"])
        )

    def _serves_target(self, server: ServerView) -> bool:
        return not server.control["unhealthy"] and server.control["accepts"] == self._wanted

    def _repairing_waves(self, already_sent_to: ServerView | None) -> list[Wave]:
        """For servers that need no restart now, and would fail at their next."""
        serving = [server for server in self._fleet.servers if self._serves_target(server)]
        out_of_step = [
            server for server in serving if server.control["passwd"] != self._wanted and server is not already_sent_to
        ]
        if out_of_step or already_sent_to:  # A failed rotation has left its token in their files.
            return [
                self._rotate_datastore(server, f"Put the token back into the files of {server.host}")
                for server in out_of_step
            ]
        stored = self._fleet.stored
        if stored:  # k3s never saves an edited agent token to the datastore, and then dies of the difference.
            newer = any(each and PASSWD in each["newer"] for each in (server.control["stored"] for server in serving))
            unsaved = newer or (stored["passwd"] or self._wanted) != self._wanted
        else:  # We cannot look, so only the keyring can vouch for it.
            ring = self._fleet.keyring
            recorded = keyring.find(ring, "agent", "current")
            vouched = ring["tokens"] and (recorded and recorded["fingerprint"]) == self._target.agent_token
            unsaved = not vouched and (self._target.resumes and self._request.goal != "server")
        return [
            self._rotate_datastore(server, "Save the passwd file to the datastore") for server in serving[:1] if unsaved
        ]

    def _rotate_datastore(self, server: ServerView, title: str) -> Wave:
        newest = max(other.control["passwd_modified"] for other in self._fleet.servers)
        return Wave(
            title, [server.host], RotateDatastoreToken(self._target.token, self._target.other_candidate, newest)
        )

    def _snapshot(self, server: ServerView, token: str, moment: str, upload: S3Upload | None = None) -> list[Wave]:
        if server.control["datastore"] == "external":
            return []
        step = snapshot_step(server.facts["node_name"], token, self._now, moment)
        self.snapshots.append((token, step.snapshot))
        step.upload, bucket = upload, server.control["s3"]
        also = f", also to {bucket['place']}" if upload and bucket else ""
        return [Wave(f"Snapshot the datastore {moment} the change{also}", [server.host], step)]

    def _restarts(self) -> list[Wave]:
        """Servers that are down come first and together: they cost no quorum, and one alone may not regain it."""
        servers, target = self._fleet.servers, self._target
        due = [server for server in servers if not self._serves_target(server) or server.facts["restart_pending"]]
        restart = RollingRestart(
            due, [server for server in due if server.is_down], self._request.hand_over, self._receiver
        )
        # An etcd-only server is never ready without an API server, which may in turn be waiting for it.
        api_is_up = any(s.control["apiserver"] and (s.control["answers"] or s.holds_datastore) for s in servers)
        return [
            Wave(f"Restart {', '.join(hosts)}", hosts, RestartWithNewToken(target.token, target.node_token, options))
            for hosts, options in restart.groups(self._fleet, wait_ready=api_is_up)
        ]
