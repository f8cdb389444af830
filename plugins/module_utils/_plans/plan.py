"""The shape of every job's plan. A wave is one step, run on its hosts at once; the next wave waits for it."""

from __future__ import annotations

import dataclasses
import math
import typing as t

from .._facts.survey import LockHolder
from .._steps.step import Step
from .final_check import RunScope

WHOLE_RUN, OWN_HOST = "run", ""


class Wave(t.NamedTuple):
    title: str
    hosts: list[str]
    step: Step
    needs: t.Sequence[str] = ()  # The names of the secrets that must be sent along.
    failure_scope: str = WHOLE_RUN  # A failure skips the later waves of its chain.


class Run(t.NamedTuple):
    """Who plans, and when."""

    holder: LockHolder
    now: float
    dead_runs: frozenset[str] = frozenset()
    timeout: float = 300.0


@dataclasses.dataclass
class Plan:
    run: str
    refusals: list[str] = dataclasses.field(default_factory=list)  # With one, nothing is done.
    confirmation: str | None = None  # Of a plan that must be confirmed: what the user would agree to.
    refused_hosts: dict[str, str] = dataclasses.field(default_factory=dict)  # Hosts that fail, and hold no other back.
    holders: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # The secrets to fetch from each server.
    locking: list[Wave] = dataclasses.field(default_factory=list)  # The lock and the keyring.
    before_agents: list[Wave] = dataclasses.field(default_factory=list)
    agents: list[Wave] = dataclasses.field(default_factory=list)  # These wait for none of each other.
    agent_checks: list[Wave] = dataclasses.field(default_factory=list)  # Once every agent has had its wave above.
    agents_at_once: int = 0  # 0 for as many as there are forks.
    after_agents: list[Wave] = dataclasses.field(default_factory=list)
    cleanup: list[Wave] = dataclasses.field(default_factory=list)  # Also after a failure.
    # The titles of the waves that come once the job is through. With None, it is once only the last phase is left.
    aftermath: list[str] | None = None
    unreachable_advice: str = ""  # What to tell of an agent that stops answering.
    token: str | None = None
    exported: dict[str, str | None] = dataclasses.field(default_factory=dict)  # The tokens that it ends on, by role.
    pending: dict[str, str | None] = dataclasses.field(default_factory=dict)  # Those of them that are new.
    ca_hash: str | None = None  # For the stores, where it ends on another than the servers have now.
    scope: RunScope | None = None
    lines: list[str] = dataclasses.field(default_factory=list)
    summary: list[str] = dataclasses.field(default_factory=list)

    @property
    def waves(self) -> list[Wave]:
        return self.locking + self.before_agents + self.agents + self.agent_checks + self.after_agents

    def turns_with(self, agents: int) -> int:
        """How many timeouts the opening and so many agents may take, one after another."""
        return len(self.before_agents) + math.ceil(agents / (self.agents_at_once or 1))

    def hosts_of(self, *kinds: type[Step]) -> list[str]:
        return [host for wave in self.waves if isinstance(wave.step, kinds) for host in wave.hosts]
