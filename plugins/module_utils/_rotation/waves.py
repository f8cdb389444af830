"""The shape of a plan. A wave is one step, run on its hosts at once; the next wave waits for it."""

from __future__ import annotations

import typing as t


class Wave(t.TypedDict):
    title: str
    step: str
    hosts: list[str]
    needs: list[str]  # The fingerprints of the passwords that must be sent along.
    arguments: dict[str, t.Any]


class Order(t.TypedDict):
    """What one host is told of a wave."""

    name: str
    run: str
    arguments: dict[str, t.Any]


class Plan(t.TypedDict):
    run: str
    refusals: list[str]
    servers: list[str]
    holders: dict[str, list[str]]  # Which of the needed passwords to fetch from which server.
    opening: list[Wave]
    agents: list[Wave]
    closing: list[Wave]
    unlock: list[Wave]  # Also after a failure.
    token: str | None
    agent_token: str | None
    previous: str | None
    lines: list[str]
    summary: list[str]
    if_lost: str  # For an agent that stops answering during the run.


def wave(title: str, step: str, hosts: list[str], **arguments: t.Any) -> Wave:
    return {"title": title, "step": step, "hosts": hosts, "needs": arguments.pop("needs", []), "arguments": arguments}


def work_of(plan: Plan) -> list[Wave]:
    return plan["opening"] + plan["agents"] + plan["closing"]


def empty_plan(run: str) -> Plan:
    return {
        "run": run,
        "refusals": [],
        "servers": [],
        "holders": {},
        "opening": [],
        "agents": [],
        "closing": [],
        "unlock": [],
        "token": None,
        "agent_token": None,
        "previous": None,
        "lines": [],
        "summary": [],
        "if_lost": "",
    }
