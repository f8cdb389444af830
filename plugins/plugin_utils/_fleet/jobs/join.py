"""The job `join`, from its variables to its plan."""

from __future__ import annotations

import functools
import os

from ....module_utils._cluster.bootstrap_tokens import lifetime
from ....module_utils._facts.join_facts import HostFacts, HostRequest
from ....module_utils._facts.typed_data import parse
from ....module_utils._node.files_and_commands import sha256_of
from ....module_utils._plans.host_questions import Questions
from ....module_utils._plans.join.check_request import node_config
from ....module_utils._plans.join.plan_join import JoinHosts
from ....module_utils._plans.join.plan_one_host import JoinRequest
from ....module_utils._plans.plan import Plan
from ....module_utils._runs.prepare_join import prepare_join
from ....module_utils._runs.run_owner import RunOwner
from ....module_utils._steps.join_steps import SurveyForJoin
from ....module_utils._steps.step import Step
from ..job import Job, PlanInputs
from ..surveys import Surveys


class JoinJob(Job):
    in_batches = True
    per_host = (
        *Job.per_host,
        *("node_name", "labels", "taints", "config", "secret_config", "server_url", "wait_ready", "replace_nodes"),
        *("install", "install_script_url", "binary", "binary_sha256", "agent_credential"),
    )

    def survey(self) -> tuple[Step | None, dict[str, object]]:
        given = self.variables
        role = self.role()
        if role is None:
            return None, {}
        config = self._config()[0]
        requested = HostRequest(
            role=role,
            config=config,
            server_url=given["server_url"],
            binary=given["binary"],
            checksum=given["binary_sha256"],
            script_url=given["install_script_url"],
            wait_ready=given["wait_ready"],
            install=given.if_set("install"),
            agent_credential=given.if_set("agent_credential"),
            replace=given.if_set("replace_nodes"),
        )
        return SurveyForJoin(config.get("node-name", [None])[-1]), {"requested": requested}

    def own_secrets(self) -> dict[str, str]:
        return self._config()[1]

    def plan(
        self, surveys: Surveys, owner: RunOwner, questions: Questions, inputs: PlanInputs
    ) -> tuple[Plan, dict[str, str]]:
        given = self.variables
        seen = {host: result for host, result in surveys.reached.items() if "answer" in result}
        unread = {
            host: str(result["msg"])
            for host, result in surveys.results.items()
            if result and host not in seen and not result.get("skipped")
        }
        requests = {host: parse(HostRequest, result["requested"]) for host, result in seen.items()}
        requests.update(
            {h: _with_checksum(w) for h, w in requests.items() if (w["install"] or given["install"]) == "file"}
        )
        hosts = JoinHosts(
            requests=requests,
            facts={host: parse(HostFacts, result["answer"]) for host, result in seen.items()},
            problems={**unread, **{host: "not reached" for host, result in surveys.results.items() if result is None}},
            server_group=list(self.task_vars["groups"].get(self._group("server"), [])),
        )
        request = JoinRequest(
            install=given["install"],
            agent_credential=given["agent_credential"],
            replace=given["replace_nodes"],
            token_ttl=lifetime(given["token_ttl"], "ttl"),
            settings_from=given["settings_from"],
            download_folder=inputs.downloads,
        )
        plan, tokens = prepare_join(hosts, request, owner, questions)
        plan.refused_hosts.update(unread)
        return plan, tokens

    def _config(self) -> tuple[dict[str, list[str]], dict[str, str]]:
        names = ("node_name", "labels", "taints", "config", "secret_config")
        return node_config({name: self.variables[name] for name in names})


def _with_checksum(requested: HostRequest) -> HostRequest:
    path = os.path.abspath(requested["binary"] or "")
    return {
        **requested,
        "binary": path,
        "checksum": (requested["checksum"] or _checksum(path)) if os.path.isfile(path) else None,
    }


@functools.cache
def _checksum(path: str) -> str:
    return sha256_of(path)
