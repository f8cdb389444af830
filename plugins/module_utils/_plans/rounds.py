"""A plan as the role runs it. A round is one module run on each of its hosts, and the next round waits for it."""

from __future__ import annotations

import typing as t

from .plan import Plan, Step, Wave

# These wait only for the host's own step before them.
_UNHELD = ("record", "unlock")
# A restart is slow, so it is announced in a round of its own.
_QUICK = ("snapshot", "put", "rewrite", "finish")


class Round(t.TypedDict):
    title: str
    needs: list[str]
    steps: dict[str, list[Step]]  # By server.


class Agents(t.TypedDict):
    """Each agent looks up its own batch, so its cost does not grow with the fleet."""

    batches: dict[str, str]  # The title, by agent.
    needs: list[str]
    steps: list[Step]


class Rounds(t.TypedDict):
    recording: list[Round]
    opening: list[Round]
    agents: Agents
    closing: list[Round]
    unlock: list[Round]  # After a failure.


def rounds_of(plan: Plan) -> Rounds:
    any_batch = plan["agents"][:1]
    return {
        "recording": _in_rounds(plan["recording"]),
        "opening": _in_rounds(plan["opening"]),
        "agents": {
            "batches": {host: batch["title"] for batch in plan["agents"] for host in batch["hosts"]},
            "needs": [token for batch in any_batch for token in batch["needs"]],
            "steps": [_step(batch) for batch in any_batch],
        },
        "closing": _in_rounds(plan["closing"] + plan["unlock"]),
        "unlock": _in_rounds(plan["unlock"]),
    }


def _in_rounds(waves: list[Wave]) -> list[Round]:
    """Starting a module takes longer than most steps, so a host goes straight on where it has no one to wait for."""
    rounds: list[Round] = []
    for wave in waves:
        waiting = list(wave["hosts"])
        for earlier in _joinable(rounds, wave):
            _add(earlier, wave, [host for host in waiting if host in earlier["steps"]])
            waiting = [host for host in waiting if host not in earlier["steps"]]
        if waiting:
            rounds.append({"title": "", "needs": [], "steps": {}})
            _add(rounds[-1], wave, waiting)
    return rounds


def _joinable(rounds: list[Round], wave: Wave) -> list[Round]:
    if wave["step"] in _UNHELD:
        return rounds[::-1]
    # After the PUT, one server's failure must not keep the token from the others.
    if not rounds or wave["step"] not in _QUICK or (wave["step"] == "rewrite" and len(wave["hosts"]) > 1):
        return []
    return rounds[-1:] if len(rounds[-1]["steps"]) == 1 else []


def _add(into: Round, wave: Wave, hosts: list[str]) -> None:
    if hosts:
        title = wave["title"]
        into["title"] += f", then {title[0].lower()}{title[1:]}" if into["title"] else title
        into["needs"] += wave["needs"]
    for host in hosts:
        into["steps"].setdefault(host, []).append(_step(wave))


def _step(wave: Wave) -> Step:
    return {"step": wave["step"], "arguments": wave["arguments"]}
