"""The job `revoke`, from its variables to its plan."""

from __future__ import annotations

from ....module_utils._plans.host_questions import Questions
from ....module_utils._plans.plan import Plan
from ....module_utils._plans.revoke.request import RevokeRequest
from ....module_utils._plans.shared.fleet_request import FleetRequest
from ....module_utils._runs.prepare_revoke import node_names, prepare_revoke
from ....module_utils._runs.run_owner import RunOwner
from ....module_utils._steps.shared_steps import SurveyHost
from ....module_utils._steps.step import Step
from ..job import Job, PlanInputs
from ..surveys import Surveys
from ..write_kubeconfig import checked_destination
from ..write_stores import has_store


class RevokeJob(Job):
    def is_finished_by_sync(self) -> bool:
        return True

    def survey(self) -> tuple[Step | None, dict[str, object]]:
        """A host that is to be revoked may be in other hands, so it is not visited."""
        name = self.task_vars["inventory_hostname"].lower()
        return (None if name in node_names(self.variables["revoke_nodes"]) else SurveyHost()), {}

    def plan(
        self, surveys: Surveys, owner: RunOwner, questions: Questions, inputs: PlanInputs
    ) -> tuple[Plan, dict[str, str]]:
        given, fleet = self.variables, surveys.fleet()
        for host in (host for host, result in surveys.reached.items() if result.get("skipped")):
            del fleet.unreadable[host]
        request = RevokeRequest(
            fleet=FleetRequest(
                left_out=surveys.left_out(),
                ignored_nodes=tuple(given["ignore_nodes"]),
                hand_over=given["hand_over"],
                allow_managed=given["allow_managed"],
                export=has_store(given),
                restart_pods=given["restart_pods"],
            ),
            mode=given["revoke"],
            nodes=node_names(given["revoke_nodes"]),
            ca_folder=given["ca_dir"],
            kubeconfig=given["kubeconfig_dest"] and checked_destination(given["kubeconfig_dest"]),
        )
        return prepare_revoke(fleet, request, owner)
