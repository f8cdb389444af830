"""Which snapshot is meant, which server takes it in, and which tokens the cluster ends on."""

from __future__ import annotations

import collections

from ..._errors import InputError, RefusedError
from ..._facts import keyring
from ..._facts.fleet import Fleet, ServerView
from ..._facts.restore_facts import IN_BUCKET, LATEST
from ..._printable_text import listing
from .request import ChosenSnapshot, RestoreHosts, RestoreRequest


def choose_snapshot(hosts: RestoreHosts, request: RestoreRequest) -> ChosenSnapshot:
    if not request.snapshot:
        raise InputError(
            "No snapshot was named",
            "Set k3stoken_snapshot to a name, a path on a server or `latest`, or k3stoken_snapshot_src to a file here.",
        )
    restore_facts = {server.host: hosts.restore_facts[server.host] for server in _by_fitness(hosts.fleet)}
    choices = [
        ChosenSnapshot(host, found) for host, restore_facts in restore_facts.items() for found in restore_facts["found"]
    ]
    choices.sort(key=lambda choice: choice.found["place"].startswith(IN_BUCKET))
    unlisted = [restore_facts["unlisted"] for restore_facts in restore_facts.values() if restore_facts["unlisted"]]
    is_blind = unlisted and not any(choice.found["place"].startswith(IN_BUCKET) for choice in choices)
    if is_blind and (request.snapshot == LATEST or not choices):
        raise RefusedError(f"The bucket cannot be searched for {request.snapshot}", unlisted[0])
    if not choices:
        wanted = "a snapshot" if request.snapshot == LATEST else f"the snapshot {request.snapshot}"
        raise InputError(
            f"None of {listing(restore_facts)} has {wanted}, on its disk or in its bucket",
            "Give a name from db/snapshots, a whole path, or a file on the controller as k3stoken_snapshot_src.",
        )
    if request.snapshot == LATEST:
        return max(choices, key=lambda choice: choice.found["taken"])
    names = sorted({choice.found["name"] for choice in choices})
    if len(names) > 1 and request.snapshot not in names:
        raise InputError(f"Several snapshots begin with {request.snapshot}: {listing(names)}", "Give one's whole name.")
    return min(choices, key=lambda choice: choice.found["name"] != request.snapshot)


def choose_first_server(fleet: Fleet, holder: str | None) -> ServerView:
    """The server that has the snapshot, so that it need not travel."""
    able = _by_fitness(fleet)
    if not able:
        raise RefusedError("No server in this run holds a datastore", "Include one that runs etcd.")
    return next((server for server in able if server.host == holder), able[0])


def _by_fitness(fleet: Fleet) -> list[ServerView]:
    """The others most likely join through the server that has no `server` setting."""
    able = (server for server in fleet.servers if server.holds_datastore)
    return sorted(able, key=lambda server: (not server.control["apiserver"], bool(server.facts["server"])))


def current_tokens(fleet: Fleet) -> tuple[str, str | None] | None:
    """The server token and the agent token that most servers have. None where no server has any."""
    stored = fleet.stored["fingerprints"] if fleet.stored else []
    live = [s for s in fleet.servers if not s.control["unhealthy"]]
    # After a half-done rotation the datastore knows best. After a reset by hand, it has the snapshot's already.
    trusted = [token for token in stored if token in fleet.known and 2 * len(live) > len(fleet.servers)]
    held = [(s.facts["token"], s.agent_token) for s in fleet.servers]
    counts = collections.Counter(token["fingerprint"] for token, __ in held if token and token["kind"] == "password")
    entry = keyring.find(fleet.keyring, "server", "current")
    recorded = [entry["fingerprint"]] if entry else []
    counts.update(recorded)
    token = trusted[0] if trusted else max(counts, key=lambda each: (counts[each], each in recorded), default=None)
    if token is None:
        return None
    agent_tokens = [agent_token for own, agent_token in held if own]
    return token, max(agent_tokens, key=agent_tokens.count, default=None)
