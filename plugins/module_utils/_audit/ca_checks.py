"""The age of the cluster's CAs, and what has become of its last revocation."""

from __future__ import annotations

import typing as t

from .._facts.fleet import Fleet
from .._facts.revocation_state import Revocation, is_unfinished, revoke_again_command, revoke_command
from .._tokens.durations import short_duration
from .._tokens.timestamps import timestamp
from .findings import CaAge, Finding, finding


class RevocationStatus(t.TypedDict):
    mode: str
    begun: str
    state: str  # unfinished, done, or undone by a restore
    put_out: list[str]  # Also by earlier ones.


def ages(born: t.Mapping[str, float | None], now: float) -> list[CaAge]:
    """From when each was made, by the stem of its file."""
    return [
        {
            "name": stem.removeprefix("tls/").removesuffix("-ca").replace("/", "-"),
            "created": None if made is None else timestamp(made),
            "age_seconds": None if made is None else max(int(now - made), 0),
        }
        for stem, made in born.items()
    ]


def fleet_ages(fleet: Fleet, now: float) -> list[CaAge]:
    """Where the servers differ, the oldest counts."""
    born: dict[str, float] = {}
    for server in fleet.servers:
        for stem, each in server.control["cas"].items():
            born[stem] = min(each["born"], born.get(stem, each["born"]))
    return ages(born, now)


def ages_line(cas: t.Sequence[CaAge]) -> str:
    by_age: dict[str, list[str]] = {}
    for each in cas:
        by_age.setdefault("?" if each["age_seconds"] is None else span(each["age_seconds"]), []).append(each["name"])
    if len(by_age) < 2:
        return f"Age of the CAs: {next(iter(by_age), '?')}."
    *few, (common, __) = sorted(by_age.items(), key=lambda group: len(group[1]))
    return f"Age of the CAs: {', '.join(f'{name} {age}' for age, names in few for name in names)}, the others {common}."


def span(seconds: int) -> str:
    """In days at most, which is how limits on age are given."""
    return f"{seconds // 86400}d" if seconds >= 86400 else short_duration(seconds)


def _retired_ca_in_use(fleet: Fleet, revocation: Revocation) -> str | None:
    in_use = {server.facts["client_ca"] for server in fleet.servers if server.control["answers"]}
    return next((trust["client_ca"] for trust in revocation["retired"] if trust["client_ca"] in in_use), None)


def last_revocation(fleet: Fleet) -> RevocationStatus | None:
    revocation = fleet.revocation
    if not revocation:
        return None
    is_undone = _retired_ca_in_use(fleet, revocation) is not None
    return {
        "mode": revocation["mode"],
        "begun": timestamp(revocation["since"]),
        "state": "unfinished" if is_unfinished(revocation) else "undone" if is_undone else "done",
        "put_out": revocation["banned"],
    }


def revocation_findings(fleet: Fleet) -> t.Iterator[Finding]:
    revocation, last = fleet.revocation, last_revocation(fleet)
    if not revocation or not last:
        return
    named = f"the revocation `{last['mode']}` of {last['begun']}"
    if last["state"] == "unfinished":
        finish = revoke_command(revocation["mode"], revocation["nodes"])
        yield finding("revocation-half-done", None, f"{named} was not finished", finish)
    elif last["state"] == "undone":
        again = revoke_again_command(revocation, _retired_ca_in_use(fleet, revocation))
        yield finding("revocation-undone", None, f"the servers have CAs from before {named}", again)
    for host in fleet.cut_off if last["state"] != "unfinished" else ():
        yield finding("agent-cut-off", host, "its certificate is of a CA that the servers no longer have")
    nodes = {node["name"] for node in fleet.membership["nodes"]}
    unseen = [host for host in fleet.unreachable if host.lower() in set(last["put_out"]) - nodes]
    for host in [*fleet.revoked, *unseen]:
        yield finding("host-put-out", host, "it was revoked, and it is still in the inventory")
