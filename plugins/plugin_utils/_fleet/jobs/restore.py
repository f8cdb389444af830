"""The job `restore`, from its variables to its plan."""

from __future__ import annotations

import os

from ....module_utils._facts.restore_facts import RestoreFacts
from ....module_utils._facts.typed_data import parse
from ....module_utils._plans.host_questions import Questions
from ....module_utils._plans.join.check_request import node_config
from ....module_utils._plans.plan import Plan
from ....module_utils._plans.restore.request import RestoreHosts, RestoreRequest
from ....module_utils._plans.shared.fleet_request import FleetRequest
from ....module_utils._runs.prepare_restore import prepare_restore
from ....module_utils._runs.run_owner import RunOwner
from ....module_utils._steps.restore_steps import SurveyForRestore
from ....module_utils._steps.step import Step
from ..job import Job, PlanInputs
from ..surveys import Surveys
from ..write_stores import has_store


class RestoreJob(Job):
    per_host = (*Job.per_host, "node_name", "config")

    def survey(self) -> tuple[Step | None, dict[str, object]]:
        given = self.variables
        config = node_config({name: given[name] for name in ("node_name", "config")})[0]
        return SurveyForRestore(self.role(), config, given["snapshot"]), {"own": {"config": config}}

    def plan(
        self, surveys: Surveys, owner: RunOwner, questions: Questions, inputs: PlanInputs
    ) -> tuple[Plan, dict[str, str]]:
        given, fleet = self.variables, surveys.fleet()
        restore_facts = {
            host: parse(RestoreFacts, surveys.reached[host]["answer"]["restore_facts"]) for host in fleet.nodes
        }
        request = RestoreRequest(
            fleet=FleetRequest(
                agent_batch=given["agent_batch"],
                left_out=surveys.left_out(),
                ignored_nodes=tuple(given["ignore_nodes"]),
                allow_managed=given["allow_managed"],
                export=has_store(given),
                restart_pods=given["restart_pods"],
            ),
            snapshot=given["snapshot"],
            file=given["snapshot_src"] and os.path.abspath(given["snapshot_src"]),
            keep_snapshot_token=given["keep_snapshot_token"],
            again=given["restore_again"],
        )
        hosts = RestoreHosts(fleet, restore_facts, surveys.own("config"))
        return prepare_restore(hosts, request, self.secret("snapshot_token"), owner, questions, inputs.revealed)
