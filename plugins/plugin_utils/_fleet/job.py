"""A job as the runner sees it: how a host is surveyed, and how variables and surveys become a plan."""

from __future__ import annotations

import dataclasses
import os
import typing as t

from ...module_utils._plans.host_questions import Questions
from ...module_utils._plans.plan import Plan
from ...module_utils._runs.run_owner import RunOwner
from ...module_utils._steps.step import Step
from .._play_hosts import group_of
from .role_variables import Variables
from .surveys import Surveys


class PlanInputs(t.NamedTuple):
    """What the controller has for a plan, besides the hosts' answers."""

    downloads: str | None  # A folder. None in check mode.
    revealed: t.Mapping[str, str]


@dataclasses.dataclass
class Job:
    variables: Variables
    task_vars: t.Mapping[str, t.Any]
    # Hosts must agree on all other variables.
    per_host: t.ClassVar[tuple[str, ...]] = ("root", "service", "timeout", "settle")
    in_batches: t.ClassVar[bool] = False

    def is_finished_by_sync(self) -> bool:
        """Whether the same command would begin another change, once the change itself is made."""
        return False

    def survey(self) -> tuple[Step | None, dict[str, object]]:
        """The step that looks at this host, if it is part of the job, and what its variables add to the answer."""
        raise NotImplementedError

    def own_secrets(self) -> dict[str, str]:
        """The secrets among this host's variables."""
        return {}

    def plan(
        self, surveys: Surveys, owner: RunOwner, questions: Questions, inputs: PlanInputs
    ) -> tuple[Plan, dict[str, str]]:
        """The plan, and the secrets that were made for it."""
        raise NotImplementedError

    def secret(self, name: str) -> object:
        """The job's one token variable, or what the kubectl plugin was given in its place."""
        if descriptor := self.task_vars.get("__k3stoken_new_token_descriptor"):
            return os.fsdecode(os.pread(descriptor, os.fstat(descriptor).st_size, 0))
        # A variable that is defined and null is a mistake, and not a request for a generated token.
        return "" if self.variables[name] is None and name in self.variables else self.variables[name]

    def role(self) -> str | None:
        """By this host's groups."""
        return next((role for role in ("server", "agent") if self._group(role) in self.task_vars["group_names"]), None)

    def _group(self, role: str) -> str:
        return str(self.variables[f"{role}_group"] or group_of(self.task_vars["groups"], role) or role)
