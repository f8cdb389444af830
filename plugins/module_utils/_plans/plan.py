"""The shape of a plan. A wave is one step, run on its hosts at once; the next wave waits for it."""

from __future__ import annotations

import typing as t


class Step(t.TypedDict):
    step: str
    arguments: dict[str, t.Any]


class Wave(Step):
    title: str
    hosts: list[str]
    needs: list[str]  # The fingerprints of the passwords that must be sent along.


class Plan(t.TypedDict):
    run: str
    refusals: list[str]
    servers: list[str]
    holders: dict[str, list[str]]  # Which of the needed passwords to fetch from which server.
    recording: list[Wave]  # The lock and the keyring. Empty only if there is nothing to do.
    opening: list[Wave]
    agents: list[Wave]
    closing: list[Wave]
    unlock: list[Wave]  # Also after a failure.
    token: str | None
    exported: dict[str, str | None]  # For a vault file: the tokens that the run ends on, by role.
    pending: dict[str, str | None]  # Those of them that are new.
    lines: list[str]
    summary: list[str]


def wave(title: str, step: str, hosts: list[str], **arguments: t.Any) -> Wave:
    return {"title": title, "step": step, "hosts": hosts, "needs": arguments.pop("needs", []), "arguments": arguments}


def work_of(plan: Plan) -> list[Wave]:
    return plan["recording"] + plan["opening"] + plan["agents"] + plan["closing"]


def rewritten_by(plan: Plan) -> list[str]:
    return [host for each in work_of(plan) if each["step"] in ("rewrite", "agent") for host in each["hosts"]]


def empty_plan(run: str) -> Plan:
    return {
        "run": run,
        "refusals": [],
        "servers": [],
        "holders": {},
        "recording": [],
        "opening": [],
        "agents": [],
        "closing": [],
        "unlock": [],
        "token": None,
        "exported": {},
        "pending": {},
        "lines": [],
        "summary": [],
    }
