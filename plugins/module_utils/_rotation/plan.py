"""Step 2: facts in, waves or refusals out. Pure: no files, no network, no clock, no secrets."""

from __future__ import annotations

import urllib.parse

from .._errors import K3sTokenError
from .._tokens.bootstrap_data import PASSWD
from .._tokens.timestamps import timestamp
from . import keyring, refusals, report
from .facts import Facts, KeyringFacts, Snapshot
from .fleet import Fleet, ServerView
from .request import Request
from .target import Target, choose_target, token_born
from .waves import Plan, Wave, empty_plan, wave

_SHORTEST_LOCK = 1800.0


def make_plan(fleet: Fleet, request: Request) -> Plan:
    plan = empty_plan(request.holder["run"])
    try:
        found: list[K3sTokenError] = [*refusals.lock_refusals(fleet, request), *refusals.fleet_refusals(fleet, request)]
        found += refusals.version_refusals(fleet)
        if not found:
            target = choose_target(fleet, request)
            planner = _Planner(fleet, request, target)
            found += refusals.state_refusals(fleet, target)
            found += refusals.rewrite_refusals(fleet, planner.rewritten)
        if not found:
            planner.fill(plan)
    except K3sTokenError as error:
        found = [error]
    return {**empty_plan(plan["run"]), "refusals": [str(error) for error in found]} if found else plan


class _Planner:
    def __init__(self, fleet: Fleet, request: Request, target: Target) -> None:
        self._fleet = fleet
        self._request = request
        self._target = target
        self._servers = [server.host for server in fleet.servers]
        self._stale = sorted(set(fleet.known) - {target.token, target.node_token})
        self._tokens = {"token": target.token, "node_token": target.node_token}
        self._stale_servers = [s.host for s in fleet.servers if self._holds_stale(s.facts, target.token)]
        self._agents = [host for host, facts in fleet.agents.items() if self._agent_is_due(facts)]
        self._snapshots: list[tuple[str, Snapshot]] = []
        self.rewritten = self._stale_servers + self._agents

    def fill(self, plan: Plan) -> None:
        fleet, target = self._fleet, self._target
        work = self._server_waves()
        agent_waves = self._agent_waves()
        needed = {target.node_token} if agent_waves else set()
        if work or agent_waves or self._keyrings_are_behind():
            recorded = self._recorded_keyring()
            known = {entry["fingerprint"] for entry in recorded["tokens"]}
            lacking = sorted({token for s in fleet.servers for token in known - set(s.control["known"])})
            record = wave("Record the tokens in the keyring", "record", self._servers, needs=lacking, keyring=recorded)
            plan["closing"] = self._closing_waves(recorded)
            plan["locks"] = self._lock_waves(len(work) + len(agent_waves))
            plan["opening"] = [record, *work]
            plan["agents"] = agent_waves
            plan["unlock"] = [wave("Release the cluster lock", "unlock", self._servers)]
            needed.update(lacking)
        if self._request.export:
            plan["exported"] = {"server": target.token, **({"agent": target.agent_token} if target.agent_token else {})}
            plan["pending"] = {"server": target.token} if target.token != target.current else {}
            needed.update(filter(None, plan["exported"].values()))
        plan["servers"], plan["token"], plan["holders"] = self._servers, target.token, self._holders(needed)
        plan["lines"] = report.plan_lines(fleet, target, plan)
        plan["summary"] = report.summary_lines(fleet, self._request, target, plan)
        plan["if_lost"] = report.IF_LOST

    def _holds_stale(self, facts: Facts, token: str) -> bool:
        configured = facts["token"]
        copies = (copy["fingerprint"] for copy in facts["shadowed"])
        return (configured is not None and configured["fingerprint"] != token) or any(c in self._stale for c in copies)

    def _agent_is_due(self, facts: Facts) -> bool:
        configured = facts["token"]
        if not configured or configured["kind"] == "bootstrap":
            return False
        if configured["fingerprint"] == self._target.node_token:
            return self._request.restart_agents and facts["restart_pending"]
        # Only sync gives the token to an agent whose own the cluster is not known to have had.
        return configured["fingerprint"] in self._fleet.known or self._request.goal == "sync"

    def _server_waves(self) -> list[Wave]:
        handler = self._handler()
        waves: list[Wave] = []
        moved = handler is not None and self._datastore_is_behind()
        if handler and moved:
            waves += self._snapshot_waves(handler, self._target.current, "before")
            waves.append(self._put(handler, f"Move the datastore to {self._shown(self._target.token)}"))
        if self._stale_servers:
            arguments = {"token": self._target.token, "stale": self._stale}
            waves.append(wave("Rewrite the servers' token", "rewrite", self._stale_servers, **arguments))
        return waves + self._restart_waves(handler, moved)

    def _shown(self, token: str) -> str:
        return "the new token" if token == self._request.spare else token

    def _handler(self) -> ServerView | None:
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
        return stored["fingerprints"] != [token] or (
            stored["passwd"] is not None and stored["passwd"]["server"] != token
        )

    def _put(self, server: ServerView, title: str) -> Wave:
        newest = max(other.control["passwd_modified"] for other in self._fleet.servers)
        target = self._target
        return wave(title, "put", [server.host], token=target.token, previous=target.rival, not_before=newest)

    def _snapshot_waves(self, server: ServerView, token: str, moment: str) -> list[Wave]:
        stored = self._fleet.stored
        if server.control["datastore"] == "external" or (stored and moment == "before" and server.control["unhealthy"]):
            return []
        date = timestamp(self._request.now).replace("-", "").replace(":", "").lower()
        snapshot: Snapshot = {"node": server.facts["node_name"], "name": f"k3stoken-{date}-{moment}"}
        self._snapshots.append((token, snapshot))
        return [
            wave(
                f"Snapshot the datastore {moment} the change", "snapshot", [server.host], token=token, snapshot=snapshot
            )
        ]

    def _restart_waves(self, handler: ServerView | None, moved: bool) -> list[Wave]:
        """Servers that are down come first and together: they cost no quorum, and one alone may not regain it."""
        servers = self._fleet.servers
        wanted = {"server": self._target.token, "node": self._target.node_token}
        due = [s for s in servers if s.control["unhealthy"] or s.control["accepts"] != wanted]
        down = [s for s in due if s.holds_datastore and not s.control["answers"]]
        rest = [s for s in due if s not in down]
        rest.sort(key=lambda s: (not s.holds_datastore, not s.control["unhealthy"], s is not handler))
        sound = [s for s in servers if s not in due]
        waves = self._mending_puts(sound, handler if moved else None)
        unsaved = not waves and self._passwd_is_unsaved(moved, bool(down))
        api_is_up = any(s.control["apiserver"] and (s.control["answers"] or s.holds_datastore) for s in servers)
        restarted = [s.control["member"] for s in sound]
        for group in ([down] if down else []) + [[server] for server in rest]:
            holder = next((server for server in sound if server.holds_datastore), None)
            if unsaved and holder:
                waves.append(self._put(holder, "Save the passwd file to the datastore"))
                unsaved = False
            hosts = [server.host for server in group]
            arguments = {
                "down": group is down,
                "await_ready": api_is_up or group[0].control["apiserver"],
                "restarted_members": list(filter(None, restarted)) if self._request.hand_over else None,
            }
            waves.append(wave(f"Restart {', '.join(hosts)}", "restart", hosts, **self._tokens, **arguments))
            sound += group
            restarted += [server.control["member"] for server in group]
        if unsaved:
            waves += [self._put(s, "Save the passwd file to the datastore") for s in sound if s.holds_datastore][:1]
        return waves

    def _mending_puts(self, sound: list[ServerView], handler: ServerView | None) -> list[Wave]:
        """A server can run on the right token while its files hold one that a failed rotation left there."""
        return [
            self._put(server, f"Put the token back into the files of {server.host}")
            for server in sound
            if server.holds_datastore
            and server is not handler
            and server.control["passwd"]["server"] != self._target.token
        ]

    def _passwd_is_unsaved(self, moved: bool, any_down: bool) -> bool:
        """k3s never saves an edited agent token to the datastore, and then dies of the difference."""
        servers, stored, node_token = self._fleet.servers, self._fleet.stored, self._target.node_token
        passwds = (server.control["passwd"] for server in servers)
        edited = any(passwd["node"] != (self._target.agent_token or passwd["server"]) for passwd in passwds)
        if edited or moved:
            return edited
        if not stored or not stored["passwd"]:
            return any_down
        newer = any(
            s.control["stored"] and PASSWD in s.control["stored"]["newer"] and s.control["answers"] for s in servers
        )
        return newer or stored["passwd"] != {"server": self._target.token, "node": node_token}

    def _agent_waves(self) -> list[Wave]:
        token, size = self._target.node_token, self._request.batch_size(len(self._agents))
        batches = [self._agents[start : start + size] for start in range(0, len(self._agents), size)]
        arguments = {"token": token, "stale": self._stale, "restart": self._request.restart_agents}
        return [
            wave(f"Update agents, batch {number} of {len(batches)}", "agent", hosts, needs=[token], **arguments)
            for number, hosts in enumerate(batches, 1)
        ]

    def _lock_waves(self, waves: int) -> list[Wave]:
        request = self._request
        arguments = {
            "holder": request.holder,
            "seconds": max(_SHORTEST_LOCK, request.timeout * waves),
            "replaces": sorted(request.dead_runs),
            "generation": self._fleet.keyring["generation"],
        }
        first, others = self._servers[:1], self._servers[1:]
        locks = [wave("Take the cluster lock", "lock", first, **arguments)]
        return locks + ([wave("Lock the other servers", "lock", others, **arguments)] if others else [])

    def _final_states(self) -> dict[tuple[str, str], str]:
        target = self._target
        states = {("server", target.token): "current"}
        return {**states, ("agent", target.agent_token): "current"} if target.agent_token else states

    def _keyrings_are_behind(self) -> bool:
        merged = self._fleet.keyring
        live = {(e["role"], e["fingerprint"]): e["state"] for e in merged["tokens"] if e["state"] != "retired"}
        differ = any(server.control["keyring"] != merged for server in self._fleet.servers)
        return differ or bool(merged["tokens"] and live != self._final_states())

    def _recorded_keyring(self) -> KeyringFacts:
        """Every password found on any server goes in before a file is overwritten."""
        fleet, target = self._fleet, self._target
        states = self._final_states()
        if target.token != target.current:
            states.update({("server", target.current): "current", ("server", target.token): "pending"})
        else:  # A pending token stays so until every node has it.
            pending = [(e["role"], e["fingerprint"]) for e in fleet.keyring["tokens"] if e["state"] == "pending"]
            states.update({key: "pending" for key in pending if key in states})
        listed = {entry["fingerprint"] for entry in fleet.keyring["tokens"]}
        found = [
            keyring.new_entry(role, token, "current", timestamp(token_born(fleet, role, token)))
            for token, role in fleet.known.items()
            if token not in listed
        ]
        merged = keyring.merge([fleet.keyring, {"generation": 0, "tokens": found}])
        return keyring.with_states(merged, states, timestamp(self._request.now))

    def _closing_waves(self, recorded: KeyringFacts) -> list[Wave]:
        waves = []
        if keyring.find(recorded, "server", "pending"):
            holders = (server for server in self._fleet.servers if server.holds_datastore)
            waves = self._snapshot_waves(self._handler() or next(holders), self._target.token, "after")
        final = keyring.with_states(recorded, self._final_states(), timestamp(self._request.now))
        for token, snapshot in self._snapshots:
            final = keyring.with_snapshot(final, token, snapshot)
        title = "Check the servers and mark the token current"
        return [*waves, wave(title, "finish", self._servers, keyring=final, **self._tokens)]

    def _holders(self, needed: set[str]) -> dict[str, list[str]]:
        holders = {}
        for server in self._fleet.servers:
            held = needed & set(server.control["known"])
            if held:
                holders[server.host] = sorted(held)
                needed -= held
        return holders
