"""Where a cluster's tokens stand, from as much as was seen. What was not seen is None, and `unknown` says why."""

from __future__ import annotations

import typing as t

from .._facts.datastore_token import token_created_at
from .._facts.fleet import Fleet
from .._facts.membership import missing_servers
from .._facts.restore_state import one_cluster_refusals
from .._facts.survey import Facts, NodeFacts
from .._printable_text import listing
from .._tokens.timestamps import parse_timestamp, timestamp
from .ca_checks import RevocationStatus, ages, fleet_ages, last_revocation
from .certificate_checks import HostExpiry, expiry_and_clock_findings, first_expiries, warning_lines
from .findings import CaAge
from .fleet_checks import current_token
from .unfinished_runs import Observer, RunStatus, runs_of

_Described = t.Mapping[str, t.Any]  # A bootstrap token, without its secret.
_STATES = ("current", "pending", "outgoing", "retired", "foreign")


class TokenStatus(t.TypedDict):
    role: str | None
    fingerprint: str | None
    state: str | None
    created: str | None
    age_seconds: int | None
    age_from: str | None  # keyring or passwd
    held_by: int | None  # Of the nodes that were seen.


class Expiring(t.TypedDict):
    id: str
    name: str | None
    expires: str
    seconds_left: int


class BootstrapStatus(t.TypedDict):
    total: int
    never_expire: int
    unusable: int
    expiring: list[Expiring]
    within_seconds: int
    held_by: int | None


class NodeCounts(t.TypedDict):
    total: int | None
    ready: int | None
    seen: int


class SnapshotMark(t.TypedDict):
    """The token that a server took for the cluster's when it saved an etcd snapshot."""

    fingerprint: str
    taken: str


class AgeCheck(t.TypedDict):
    seconds: int
    verdict: str  # ok, exceeded or unknown


class Status(t.TypedDict):
    source: str  # api, server or fleet
    nodes: NodeCounts
    tokens: list[TokenStatus]
    last_snapshot: SnapshotMark | None
    authorities: list[CaAge]
    certificates: list[HostExpiry]
    warnings: list[str]
    last_revocation: RevocationStatus | None
    bootstrap_tokens: BootstrapStatus | None
    runs: list[RunStatus] | None
    max_age: AgeCheck | None
    unknown: list[str]


class StatusRequest(t.NamedTuple):
    now: float
    expiring_within: float
    max_age: float | None = None


def api_status(
    nodes: t.Sequence[NodeFacts] | None,
    bootstrap: t.Sequence[_Described] | None,
    marks: t.Iterable[SnapshotMark],
    born: t.Mapping[str, float | None],
    request: StatusRequest,
) -> Status:
    """k3s masks the tokens in its Nodes' annotations, and a snapshot's mark does not show that one is still in use."""
    tokens = [_token("server", None, None, None)]
    unknown = [
        "Without SSH: the tokens' fingerprints and ages, which nodes hold them, the age of any CA but the server CA, "
        "when certificates expire, revocations, and whether a run is under way or half done. "
        "Add -i INVENTORY or --discover, or run this as root on a server."
    ]
    return {
        "source": "api",
        "nodes": _counts(nodes, []),
        "tokens": tokens,
        "last_snapshot": max(marks, key=lambda mark: mark["taken"], default=None),
        "authorities": ages(born, request.now),
        "certificates": [],
        "warnings": [],
        "last_revocation": None,
        "bootstrap_tokens": None if bootstrap is None else _bootstrap(bootstrap, None, request),
        "runs": None,
        "max_age": _age_check(tokens, request),
        "unknown": unknown,
    }


def fleet_status(
    fleet: Fleet, bootstrap: t.Sequence[_Described] | None, observer: Observer, request: StatusRequest
) -> Status:
    """Of the hosts that were surveyed: a whole inventory, or one server by itself."""
    for refusal in one_cluster_refusals(fleet):
        raise refusal
    current = current_token(fleet)
    tokens = _tokens(fleet, current, request.now)
    membership = (
        fleet.membership["nodes"]
        if any(s.control["apiserver"] and not s.control["unhealthy"] for s in fleet.servers)
        else None
    )
    on_bootstrap = sum(bool(facts["token"] and facts["token"]["kind"] == "bootstrap") for facts in fleet.nodes.values())
    return {
        "source": "fleet" if observer.over_ssh else "server",
        "nodes": _counts(membership, [facts["node_name"] for facts in fleet.nodes.values()]),
        "tokens": tokens,
        "last_snapshot": None,
        "authorities": fleet_ages(fleet, request.now),
        "certificates": first_expiries(fleet),
        "warnings": list(map(observer.wording.apply, warning_lines(expiry_and_clock_findings(fleet)))),
        "last_revocation": last_revocation(fleet),
        "bootstrap_tokens": None if bootstrap is None else _bootstrap(bootstrap, on_bootstrap, request),
        "runs": runs_of(fleet, current, observer),
        "max_age": _age_check(tokens, request),
        "unknown": list(_gaps(fleet, membership, tokens, over_ssh=observer.over_ssh)),
    }


def _counts(nodes: t.Sequence[NodeFacts] | None, seen: t.Sequence[str]) -> NodeCounts:
    if nodes is None:
        return {"total": None, "ready": None, "seen": len(seen)}
    # A server without an agent has no Node, and holds the token all the same.
    total = len(seen) + len({node["name"] for node in nodes} - set(seen))
    return {"total": total, "ready": sum(node["ready"] for node in nodes), "seen": len(seen)}


def _held(facts: Facts) -> set[str]:
    """What its next start would use. A server with no token configured uses the one that it has saved."""
    held = {
        each["fingerprint"] for each in (facts["token"], facts["agent_token"]) if each and each["kind"] == "password"
    }
    saved = facts["control"]["passwd"]["server"] if facts["control"] and not facts["token"] else None
    return held | {saved} if saved else held


def _tokens(fleet: Fleet, current: str | None, now: float) -> list[TokenStatus]:
    holdings = [_held(facts) for facts in fleet.nodes.values()]
    entries = {entry["fingerprint"]: entry for entry in fleet.keyring["tokens"]}
    pending = {token for token, entry in entries.items() if entry["state"] == "pending"}
    accepted = {str(token) for server in fleet.servers for token in server.control["accepts"].values() if token}
    agent_tokens = {server.agent_token for server in fleet.servers if server.agent_token}
    tokens = [] if current else [_token("server", None, None, None)]
    for token in pending.union([current] if current else [], accepted, *holdings):
        if token in pending or token == current or token in agent_tokens:
            state = "pending" if token in pending else "current"
        else:
            state = "outgoing" if token in accepted else "retired" if token in fleet.known else "foreign"
        role = "server" if token == current else "agent" if token in agent_tokens else fleet.known.get(token)
        status = _token(role, token, state, sum(token in held for held in holdings))
        if token in fleet.known:
            born = parse_timestamp(entries[token]["created"]) if token in entries else None
            from_passwd = any(token in server.control["passwd"].values() for server in fleet.servers)
            # A token that was taken back into use by hand is as old as the keyring says, not as young as passwd.
            status["age_from"] = "keyring" if born is not None else "passwd" if from_passwd else None
            if status["age_from"]:
                born = token_created_at(fleet, str(role), token) if born is None else born
                status["created"], status["age_seconds"] = timestamp(born), max(int(now - born), 0)
        tokens.append(status)
    return sorted(tokens, key=_rank)


def _rank(token: TokenStatus) -> tuple[int, bool, str]:
    return _STATES.index(token["state"] or "current"), token["role"] != "server", token["fingerprint"] or ""


def _token(role: str | None, fingerprint: str | None, state: str | None, held_by: int | None) -> TokenStatus:
    return {
        "role": role,
        "fingerprint": fingerprint,
        "state": state,
        "created": None,
        "age_seconds": None,
        "age_from": None,
        "held_by": held_by,
    }


def _bootstrap(tokens: t.Sequence[_Described], held_by: int | None, request: StatusRequest) -> BootstrapStatus:
    valid = [token for token in tokens if token["valid"]]
    dated: list[Expiring] = [
        {
            "id": token["id"],
            "name": token["name"],
            "expires": token["expires"],
            "seconds_left": int((parse_timestamp(token["expires"]) or 0) - request.now),
        }
        for token in valid
        if token["expires"]
    ]
    expiring = (token for token in dated if 0 < token["seconds_left"] <= request.expiring_within)
    return {
        "total": len(tokens),
        "never_expire": len(valid) - len(dated),
        "unusable": len(tokens) - len(valid) + sum(token["seconds_left"] <= 0 for token in dated),
        "expiring": sorted(expiring, key=lambda token: (token["seconds_left"], token["id"])),
        "within_seconds": int(request.expiring_within),
        "held_by": held_by,
    }


def _in_force(tokens: t.Iterable[TokenStatus]) -> list[TokenStatus]:
    return [token for token in tokens if token["state"] not in ("retired", "foreign")]


def _age_check(tokens: t.Iterable[TokenStatus], request: StatusRequest) -> AgeCheck | None:
    """An old token counts for as long as any server accepts it."""
    if request.max_age is None:
        return None
    ages = [token["age_seconds"] for token in _in_force(tokens)]
    exceeded = any(age is not None and age >= request.max_age for age in ages)
    return {
        "seconds": int(request.max_age),
        "verdict": "exceeded" if exceeded else "unknown" if None in ages else "ok",
    }


def _gaps(
    fleet: Fleet, membership: t.Sequence[NodeFacts] | None, tokens: t.Sequence[TokenStatus], *, over_ssh: bool
) -> t.Iterator[str]:
    seen = {facts["node_name"] for facts in fleet.nodes.values()}
    unseen = sorted({*missing_servers(fleet), *(node["name"] for node in membership or ())} - seen)
    if unseen and over_ssh:
        yield f"What these nodes hold, since they were not seen: {listing(unseen)}."
    elif not over_ssh and (unseen or membership is None):
        yield "Without SSH: what the other nodes hold, and their locks. Add -i INVENTORY or --discover."
    if fleet.unreachable:
        yield f"These hosts could not be reached: {listing(fleet.unreachable)}."
    if fleet.unreadable:
        yield f"These hosts could not be read: {listing(fleet.unreadable)}. {next(iter(fleet.unreadable.values()))}"
    if membership is None:
        why = next((f"{s.host}: {s.control['unhealthy']}" for s in fleet.servers if s.control["unhealthy"]), None)
        yield f"How many nodes the cluster has, since no API server answered{f' ({why})' if why else ''}."
    if not all(token["fingerprint"] for token in tokens):
        yield "Which token the datastore has: the servers' files disagree."
    if any(token["age_from"] == "passwd" for token in _in_force(tokens)):
        yield "The exact age of a token that no keyring lists. It is at least that of k3s's passwd file."
