"""Each job as the runner sees it: how a host is surveyed, and how variables and surveys become a plan."""

from __future__ import annotations

import dataclasses
import functools
import os
import typing as t

from ...module_utils._cluster.bootstrap_tokens import lifetime
from ...module_utils._facts.installers import BY_VARIABLE
from ...module_utils._facts.join_facts import HostFacts, HostRequest
from ...module_utils._facts.restore_facts import RestoreFacts
from ...module_utils._facts.typed_data import parse
from ...module_utils._node.machine import sha256_of
from ...module_utils._plans.join.check_request import node_config
from ...module_utils._plans.join.plan_join import JoinHosts
from ...module_utils._plans.join.plan_one_host import JoinRequest
from ...module_utils._plans.plan import Plan
from ...module_utils._plans.questions import Questions
from ...module_utils._plans.restore.request import RestoreHosts, RestoreRequest
from ...module_utils._plans.revoke.request import RevokeRequest
from ...module_utils._plans.shared.fleet_request import FleetRequest
from ...module_utils._runs.prepare_join import prepare_join
from ...module_utils._runs.prepare_restore import prepare_restore
from ...module_utils._runs.prepare_revoke import node_names, prepare_revoke
from ...module_utils._runs.prepare_rotate import RotateOptions, prepare_rotate
from ...module_utils._runs.run_owner import RunOwner
from ...module_utils._steps.join import SurveyForJoin
from ...module_utils._steps.restore import SurveyForRestore
from ...module_utils._steps.shared import SurveyHost
from ...module_utils._steps.step import Step
from .._play_hosts import group_of
from .role_variables import Variables
from .surveys import Surveys, disagreement
from .write_kubeconfig import checked_destination
from .write_stores import has_store

_OF_EACH_HOST = ("root", "service", "timeout", "settle")


class PlanInputs(t.NamedTuple):
    """What the controller has for a plan, besides the hosts' answers."""

    downloads: str | None  # A folder. None in check mode.
    revealed: t.Mapping[str, str]


@dataclasses.dataclass
class Job:
    variables: Variables
    task_vars: t.Mapping[str, t.Any]
    per_host: t.ClassVar[tuple[str, ...]] = _OF_EACH_HOST  # Hosts must agree on all other variables.
    in_batches: t.ClassVar[bool] = False

    def survey(self) -> tuple[Step | None, dict[str, object]]:
        """The step that looks at this host, if it is part of the job, and what its variables add to the answer."""
        raise NotImplementedError

    def own_secrets(self) -> dict[str, str]:
        """Those among this host's variables."""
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
        # A variable that is defined and null is a mistake, and not a wish for a generated token.
        return "" if self.variables[name] is None and name in self.variables else self.variables[name]

    def role(self) -> str | None:
        """By this host's groups."""
        return next((role for role in ("server", "agent") if self._group(role) in self.task_vars["group_names"]), None)

    def _group(self, role: str) -> str:
        return str(self.variables[f"{role}_group"] or group_of(self.task_vars["groups"], role) or role)


class Rotate(Job):
    per_host = (*_OF_EACH_HOST, "restart_agents", "agent_batch")

    def survey(self) -> tuple[Step | None, dict[str, object]]:
        given = self.variables
        return SurveyHost(), {"own": {name: given[name] for name in ("restart_agents", "agent_batch") if name in given}}

    def goal(self) -> str:
        return str(self.variables["rotate"])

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
            goal=self.goal(),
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
        return prepare_rotate(
            fleet, RotateOptions(request, self.secret("new_token"), given["max_age"]), owner, questions
        )


class Sync(Rotate):
    def goal(self) -> str:
        return "sync"


class Join(Job):
    in_batches = True
    per_host = (
        *_OF_EACH_HOST,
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


class Restore(Job):
    per_host = (*_OF_EACH_HOST, "node_name", "config")

    def survey(self) -> tuple[Step | None, dict[str, object]]:
        given = self.variables
        config = node_config({name: given[name] for name in ("node_name", "config")})[0]
        return SurveyForRestore(self.role(), config, given["snapshot"]), {"own": {"config": config}}

    def plan(
        self, surveys: Surveys, owner: RunOwner, questions: Questions, inputs: PlanInputs
    ) -> tuple[Plan, dict[str, str]]:
        given, fleet = self.variables, surveys.fleet()
        sites = {host: parse(RestoreFacts, surveys.reached[host]["answer"]["restore_facts"]) for host in fleet.nodes}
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
        hosts = RestoreHosts(fleet, sites, surveys.own("config"))
        return prepare_restore(hosts, request, self.secret("snapshot_token"), owner, questions, inputs.revealed)


class Revoke(Job):
    def survey(self) -> tuple[Step | None, dict[str, object]]:
        """A host that is to be revoked may be in other hands, so it is not visited."""
        name = self.task_vars["inventory_hostname"].lower()
        return (None if name in node_names(self.variables["revoke_nodes"]) else SurveyHost()), {}

    def plan(
        self, surveys: Surveys, owner: RunOwner, questions: Questions, inputs: PlanInputs
    ) -> tuple[Plan, dict[str, str]]:
        given, fleet = self.variables, surveys.fleet()
        unasked = [host for host, result in surveys.reached.items() if result.get("skipped")]
        for host in unasked:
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
            unasked={host.lower(): host for host in unasked},
            ca_folder=given["ca_dir"],
            forks=int(self.task_vars["ansible_forks"]),
            kubeconfig=given["kubeconfig_dest"] and checked_destination(given["kubeconfig_dest"]),
        )
        return prepare_revoke(fleet, request, owner, questions)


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


JOBS: dict[str, type[Job]] = {"rotate": Rotate, "sync": Sync, "join": Join, "restore": Restore, "revoke": Revoke}
