"""The job `rotate`, from its variables to its plan."""

from __future__ import annotations

import typing as t

from ....module_utils._advised_commands import option
from ....module_utils._errors import InputError
from ....module_utils._facts.installers import BY_VARIABLE
from ....module_utils._plans.encryption.plan_key_rotation import plan_key_rotation
from ....module_utils._plans.host_questions import Questions
from ....module_utils._plans.plan import Plan
from ....module_utils._plans.renew.plan_renewal import RenewRequest
from ....module_utils._plans.shared.fleet_request import FleetRequest, Goal
from ....module_utils._runs.prepare_renewal import prepare_renewal
from ....module_utils._runs.prepare_rotate import RotateOptions, prepare_rotate
from ....module_utils._runs.run_owner import RunOwner
from ....module_utils._steps.shared_steps import SurveyHost
from ....module_utils._steps.step import Step
from ....module_utils._tokens.durations import parse_period
from ..job import Job, PlanInputs
from ..surveys import Surveys, disagreement
from ..write_kubeconfig import checked_destination
from ..write_stores import has_store


class RotateJob(Job):
    per_host = (*Job.per_host, "restart_agents", "agent_batch")

    def is_finished_by_sync(self) -> bool:
        return self.variables["rotate"] not in ("certificates", "encryption-key")

    def survey(self) -> tuple[Step | None, dict[str, object]]:
        given = self.variables
        return SurveyHost(), {"own": {name: given[name] for name in ("restart_agents", "agent_batch") if name in given}}

    def goal(self) -> Goal:
        return t.cast("Goal", self.variables["rotate"])

    def plan(
        self, surveys: Surveys, owner: RunOwner, questions: Questions, inputs: PlanInputs
    ) -> tuple[Plan, dict[str, str]]:
        given = self.variables
        fleet = surveys.fleet()
        batches: dict[str, list[str]] = {}
        for host, batch in surveys.own("agent_batch").items():
            if host in fleet.agents:
                batches.setdefault(batch, []).append(host)
        if len(batches) > 1:
            raise disagreement("agent_batch", batches.values())
        request = FleetRequest(
            remove_agent_token=bool(given["remove_agent_token"]),
            agent_batch=next(iter(batches), given["agent_batch"]),
            restarts=surveys.own("restart_agents"),
            left_out=surveys.left_out(),
            ignored_nodes=tuple(given["ignore_nodes"]),
            restart_agents=given["restart_agents"],
            hand_over=given["hand_over"],
            allow_managed=given["allow_managed"],
            export=has_store(given),
            restart_pods=bool(given["restart_pods"]),
            inventory_variables=tuple(name for name in BY_VARIABLE if name in self.task_vars),
        )
        if given["rotate"] == "encryption-key":
            return plan_key_rotation(fleet, request, owner.begin(fleet.locks.values())), {}
        if given["rotate"] == "certificates":
            within = parse_period(given["expiring_within"], "k3stoken_expiring_within")
            kubeconfig = given["kubeconfig_dest"] and checked_destination(given["kubeconfig_dest"])
            return prepare_renewal(fleet, RenewRequest(request, within, kubeconfig), owner)
        if given["expiring_within"] is not None and "rotate" not in given:
            raise InputError(
                "k3stoken_expiring_within is for certificates, and this run would rotate the server token",
                f"To renew certificates, add {option('rotate', 'certificates')}.",
            )
        return prepare_rotate(
            fleet,
            RotateOptions(request._replace(goal=self.goal()), self.secret("new_token"), given["max_age"]),
            owner,
            questions,
        )
