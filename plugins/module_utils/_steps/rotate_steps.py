"""The steps that move a cluster to a token."""

from __future__ import annotations

import dataclasses
import typing as t

from .phases import Phase
from .shared_steps import RestartOptions
from .step import Access, Grouping, Step, Traits


@dataclasses.dataclass
class RotateDatastoreToken(Step):
    traits = Traits(Phase.ROTATE, "server", Access.NEEDS_LOCK, "to move the datastore to the token", Grouping.QUICK)

    token: str
    previous: t.Optional[str] = None
    # The date of the cluster's newest passwd file. A file that is newer than the saved copy stops its server's start.
    not_before: float = 0.0


@dataclasses.dataclass
class RewriteServerToken(Step):
    """With several servers it has a task of its own, so that one failure does not keep the token from the others."""

    traits = Traits(Phase.REWRITE, "server", Access.NEEDS_LOCK, "to rewrite its token", Grouping.QUICK_ON_ONE_HOST)

    token: str
    agent_token: t.Optional[str]
    stale: list[str]


@dataclasses.dataclass
class RestartWithNewToken(Step):
    traits = Traits(Phase.RESTART, "server", Access.NEEDS_LOCK, "to restart, accept the token and stay healthy")

    token: str
    node_token: str
    options: RestartOptions


@dataclasses.dataclass
class UpdateAgentToken(Step):
    traits = Traits(Phase.AGENTS, "agent", Access.WRITES, "to take the token and come back")

    token: str
    stale: list[str]
    restart: bool
