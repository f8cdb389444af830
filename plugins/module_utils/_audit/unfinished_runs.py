"""The runs that are under way or were left half done, and the command that finishes each."""

from __future__ import annotations

import typing as t

from .._facts import keyring
from .._facts.fleet import Fleet
from .._facts.membership import missing_servers
from .._facts.restore_facts import LATEST
from .._facts.restore_state import is_manual, manual_reset, unfinished_restore
from .._facts.revocation_state import EVERYTHING, is_unfinished
from .._facts.survey import LockFacts, Revocation
from .._printable_text import listing
from .._tokens.timestamps import timestamp
from .fleet_checks import agent_findings, server_findings

_PLUGIN = "kubectl k3stoken"
_RESET = "The cluster was reset, and not every server has joined it again."


class RunStatus(t.TypedDict):
    state: str  # under-way, half-done, cut-short or out-of-step
    run: str | None
    detail: str
    command: str  # For one that is under way, what to run if it turns out to be dead.


class Rerun(t.NamedTuple):
    hosts: str | None  # The flags that named the hosts. None on a server by itself.
    dead_runs: t.Collection[str] = ()


def runs_of(fleet: Fleet, current: str | None, rerun: Rerun) -> list[RunStatus]:
    hosts = rerun.hosts or "-i INVENTORY"
    locks = [lock for server in fleet.servers if (lock := server.control["lock"])]
    live = next((lock for lock in locks if not lock["expired"] and lock["holder"]["run"] not in rerun.dead_runs), None)
    pending = keyring.find(fleet.keyring, "server", "pending") or keyring.find(fleet.keyring, "agent", "pending")
    command, rotation = f"{_PLUGIN} sync {hosts}", ""
    if pending:
        rotation = f"rotation of the {pending['role']} token to {pending['fingerprint']}"
        command = f"{_PLUGIN} rotate {'--agent ' * (pending['role'] == 'agent')}{hosts}"
        if not rerun.hosts and pending["role"] == "server" and _is_alone(fleet):
            command = f"sudo {_PLUGIN} rotate --apply"
    restore, manual_reset_found = unfinished_restore(fleet), manual_reset(fleet)
    revocation = (
        fleet.revocation if is_unfinished(fleet.revocation) and not restore and not manual_reset_found else None
    )
    if revocation:  # Its own tokens are the pending ones.
        command, pending = _revoke_command(revocation, hosts), None
    elif is_unfinished(fleet.revocation):  # The reset gives it up.
        command, pending = f"{_PLUGIN} sync {hosts}", None
    if restore and not is_manual(restore):
        asked = f" --snapshot {LATEST}" if restore["digest"] else ""
        command = f"{_PLUGIN} restore {hosts}{asked}"
    if live:
        run = live["holder"]["run"]
        detail = f"{_named(live)} holds the lock until {live['expires']}" + (f", for a {rotation}." if pending else ".")
        take_over = f"--take-over {run}" if pending else f"-e k3stoken_take_over={run}"
        return [{"state": "under-way", "run": run, "detail": detail, "command": f"{command} {take_over}"}]
    dead = locks[0]["holder"]["run"] if locks else None
    if revocation:
        detail = f"A revocation was begun at {timestamp(revocation['since'])}, and not finished."
        return [{"state": "half-done", "run": dead, "detail": detail, "command": command}]
    if restore or manual_reset_found:
        detail = f"A restore was begun at {timestamp(restore['begun'])}, and not finished." if restore else _RESET
        return [{"state": "half-done", "run": dead, "detail": detail, "command": command}]
    if pending:
        detail = f"A {rotation} was begun at {pending['created']}, and not finished."
        return [{"state": "half-done", "run": dead, "detail": detail, "command": command}]
    if locks:
        detail = f"{_named(locks[0])} ended without releasing the lock. If it was a join, run that again instead."
        return [{"state": "cut-short", "run": dead, "detail": detail, "command": command}]
    behind = _out_of_step(fleet, current)
    return [{"state": "out-of-step", "run": None, "detail": behind, "command": command}] if behind else []


def _revoke_command(revocation: Revocation, hosts: str) -> str:
    """It cannot go by --discover, since it ends the kubeconfig."""
    flags = ["--everything"] * (revocation["mode"] == EVERYTHING) + [f"--node={name}" for name in revocation["nodes"]]
    return f"{_PLUGIN} revoke {'-i INVENTORY' if '--discover' in hosts.split() else hosts} {' '.join(flags)}".rstrip()


def _named(lock: LockFacts) -> str:
    return f"Run {lock['holder']['run']} by {lock['holder']['name']}"


def _is_alone(fleet: Fleet) -> bool:
    return len(fleet.membership["nodes"]) == 1 and not missing_servers(fleet)


def _out_of_step(fleet: Fleet, current: str | None) -> str | None:
    """As after `k3s token rotate` by hand, or a rotation that a node was away for."""
    found = list(server_findings(fleet, current))
    unsafe = {each["host"] for each in found if each["host"]}
    hosts = unsafe | {
        each["host"] or "" for each in agent_findings(fleet, current) if each["id"] == "agent-token-stale"
    }
    hosts |= {s.host for s in fleet.servers if current and s.control["accepts"]["server"] not in (None, current)}
    said = ["The servers accept different tokens."] if any(not each["host"] for each in found) else []
    said += [f"Not on the cluster's tokens: {listing(sorted(hosts))}."] if hosts else []
    said += [f"Cut off by a change of CAs: {listing(fleet.cut_off)}."] if fleet.cut_off else []
    said += [f"Do not restart {listing(sorted(unsafe))} before this is mended."] if unsafe else []
    return " ".join(said) or None
