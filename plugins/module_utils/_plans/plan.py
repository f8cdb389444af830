"""The shape of every job's plan."""

from __future__ import annotations

import dataclasses
import math
import typing as t

from .._facts.survey import LockHolder
from .._steps.step import Step
from .final_check import RunScope

# What a failure stops: the whole run, the later waves of servers that have the same scope, or only its own host.
FailureScope = t.Literal["run", "servers", "host"]
WHOLE_RUN: t.Final = "run"
LATER_SERVERS: t.Final = "servers"
OWN_HOST: t.Final = "host"


class Wave(t.NamedTuple):
    """One step, which its hosts carry out at the same time. The next wave waits for all of them."""

    title: str
    hosts: list[str]
    step: Step
    needs: t.Sequence[str] = ()  # The names of the secrets that must be sent along.
    failure_scope: FailureScope = WHOLE_RUN


class Run(t.NamedTuple):
    """Who plans, and when."""

    holder: LockHolder
    now: float
    dead_runs: frozenset[str] = frozenset()
    timeout: float = 300.0
    forks: int = 5  # How many hosts Ansible works on at once.


@dataclasses.dataclass
class Plan:
    run: str
    refusals: list[str] = dataclasses.field(default_factory=list)  # With any refusal, nothing is done.
    confirmation: str | None = None  # What the user must agree to, if the plan needs that.
    refused_hosts: dict[str, str] = dataclasses.field(default_factory=dict)  # These fail, and hold no other back.
    holders: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # The secrets to fetch from each server.
    locking: list[Wave] = dataclasses.field(default_factory=list)  # The lock and the keyring.
    before_agents: list[Wave] = dataclasses.field(default_factory=list)
    agents: list[Wave] = dataclasses.field(default_factory=list)  # These do not wait for each other.
    agent_checks: list[Wave] = dataclasses.field(default_factory=list)  # Once every agent has had its wave above.
    agents_at_once: int = 0  # 0 for as many as there are forks.
    after_agents: list[Wave] = dataclasses.field(default_factory=list)
    cleanup: list[Wave] = dataclasses.field(default_factory=list)  # Also after a failure.
    # The titles of the waves that come once the job is done. With None, those are the phases Verify and Pods.
    titles_after_done: list[str] | None = None
    unreachable_advice: str = ""  # What to print for an agent that stops answering.
    token: str | None = None
    exported: dict[str, str | None] = dataclasses.field(default_factory=dict)  # The tokens that it ends on, by role.
    pending: dict[str, str | None] = dataclasses.field(default_factory=dict)  # The new ones among them.
    ca_hash: str | None = None  # For the stores, if the job changes the CA hash.
    scope: RunScope | None = None
    lines: list[str] = dataclasses.field(default_factory=list)
    summary: list[str] = dataclasses.field(default_factory=list)

    @property
    def waves(self) -> list[Wave]:
        return self.locking + self.before_agents + self.agents + self.agent_checks + self.after_agents

    def longest_time(self, run: Run) -> float:
        """In seconds, if every server and every batch of agents used up its timeouts."""
        later_restarts = [wave for wave in self.after_agents if wave.step.traits.phase.starts_server]
        servers = sum(wave.step.traits.timeouts for wave in self.before_agents + later_restarts)
        agents = sum(wave.step.traits.timeouts * len(wave.hosts) for wave in self.agents + self.agent_checks)
        at_once = min(self.agents_at_once or run.forks, run.forks)
        slowest = max((wave.step.traits.timeouts for wave in self.agents), default=0)
        return run.timeout * (servers + max(slowest, math.ceil(agents / at_once)))

    def hosts_of(self, *kinds: type[Step]) -> list[str]:
        return [host for wave in self.waves if isinstance(wave.step, kinds) for host in wave.hosts]
