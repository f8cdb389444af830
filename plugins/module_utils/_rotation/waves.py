"""The shape of a plan. A wave is one step, run on its hosts at once; the next wave waits for it."""

from __future__ import annotations

import typing as t

_NO_WAIT_BETWEEN = {("lock", "record"), ("snapshot", "put"), ("finish", "unlock")}


class Wave(t.TypedDict):
    title: str
    step: str
    hosts: list[str]
    needs: list[str]  # The fingerprints of the passwords that must be sent along.
    arguments: dict[str, t.Any]


class Round(t.TypedDict):
    """Waves that each host can do in one module run, without waiting for the other hosts between them."""

    title: str
    hosts: list[str]
    needs: list[str]
    waves: list[Wave]


class Plan(t.TypedDict):
    run: str
    refusals: list[str]
    servers: list[str]
    holders: dict[str, list[str]]  # Which of the needed passwords to fetch from which server.
    locks: list[Wave]
    opening: list[Wave]
    agents: list[Wave]
    closing: list[Wave]
    unlock: list[Wave]  # Also after a failure.
    rounds: dict[str, list[Round]]  # The same stages, for the role.
    token: str | None
    exported: dict[str, str | None]  # For a vault file: the tokens that the run ends on, by role.
    pending: dict[str, str | None]  # Those of them that are new.
    lines: list[str]
    summary: list[str]
    if_lost: str  # For an agent that stops answering during the run.


def wave(title: str, step: str, hosts: list[str], **arguments: t.Any) -> Wave:
    return {"title": title, "step": step, "hosts": hosts, "needs": arguments.pop("needs", []), "arguments": arguments}


def work_of(plan: Plan) -> list[Wave]:
    return plan["locks"] + plan["opening"] + plan["agents"] + plan["closing"]


def in_rounds(waves: t.Iterable[Wave]) -> list[Round]:
    rounds: list[Round] = []
    for each in waves:
        if rounds and (rounds[-1]["waves"][-1]["step"], each["step"]) in _NO_WAIT_BETWEEN:
            last = rounds[-1]
            last["title"] += f", then {each['title'][0].lower()}{each['title'][1:]}"
            last["hosts"], last["needs"] = (
                list(dict.fromkeys(last["hosts"] + each["hosts"])),
                last["needs"] + each["needs"],
            )
            last["waves"].append(each)
        else:
            rounds.append({"title": each["title"], "hosts": each["hosts"], "needs": each["needs"], "waves": [each]})
    return rounds


def rewritten_by(plan: Plan) -> list[str]:
    return [host for each in work_of(plan) if each["step"] in ("rewrite", "agent") for host in each["hosts"]]


def empty_plan(run: str) -> Plan:
    return {
        "run": run,
        "refusals": [],
        "servers": [],
        "holders": {},
        "locks": [],
        "opening": [],
        "agents": [],
        "closing": [],
        "unlock": [],
        "rounds": {},
        "token": None,
        "exported": {},
        "pending": {},
        "lines": [],
        "summary": [],
        "if_lost": "",
    }
