"""Restores without Ansible, and what a cluster shows of one afterwards."""

import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor

from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.step_context import StepContext
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.step_runner import carry_out_steps
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.host_questions import Questions, Reply
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.plan import Plan, Wave
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.restore.request import RestoreHosts, RestoreRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.shared.fleet_request import FleetRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.prepare_restore import prepare_restore
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.run_owner import RunOwner
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.restore_steps import SurveyForRestore

from .cluster_checks import assert_on_token
from .manual_reset import take_snapshot
from .plan_driver import TIMEOUTS, Driver, machine_of

MARKS = "/api/v1/namespaces/default/configmaps"


def mark(cluster, name, server=None):
    assert cluster.api("POST", MARKS, {"metadata": {"name": f"mark-{name}"}}, server=server)[0] == 201


def marks(cluster):
    names = (item["metadata"]["name"] for item in cluster.api("GET", MARKS)[1]["items"])
    return {name.removeprefix("mark-") for name in names if name.startswith("mark-")}


def snapshot_between_marks(cluster, server, compress=False):
    mark(cluster, "before")
    path = take_snapshot(server, compress=compress)
    mark(cluster, "after")
    return path


def assert_whole(cluster, token, retired, restarts=0):
    """By what k3s shows. An agent's own token may be a bootstrap token that is revoked by now."""
    for _ in range(restarts):
        for server in cluster.servers:
            server.restart()
    for server in cluster.servers:
        server.wait_serving()
    agents, cluster.agents = cluster.agents, [agent for agent in cluster.agents if not has_bootstrap_token(agent)]
    assert_on_token(cluster, token, retired)
    cluster.agents = agents
    cluster.wait_alive(*cluster.hosts)
    for host in cluster.hosts:
        assert host.path(f"/etc/systemd/system/multi-user.target.wants/{host.service}.service").is_symlink()


def has_bootstrap_token(agent):
    return agent.configured_token()[-17:-16] == "."


class RestoreDriver(Driver):
    def __init__(self, cluster, token=None, take_over=None, alter=lambda host, answer: None, **request):
        self.cluster, self.outcomes, self.second_members_taken_down = cluster, [], []
        self.plan, self._passwords = Plan(""), {}
        request = RestoreRequest(FleetRequest(), **request)
        with ThreadPoolExecutor() as pool:
            found = pool.map(
                lambda host: self._ask(host.name, SurveyForRestore(host.role, {}, request.snapshot)), cluster.hosts
            )
            answers = {host.name: outcome.answer for host, outcome in zip(cluster.hosts, found, strict=True)}
        for host, answer in answers.items():
            alter(host, answer)
        hosts = RestoreHosts(Fleet.of(answers), {host: answer["restore_facts"] for host, answer in answers.items()})
        replies, revealed, caller = {}, {}, RunOwner(Clock(), os.getpid(), take_over)
        while True:
            questions = Questions(replies)
            try:
                self.plan, self._passwords = prepare_restore(hosts, request, token, caller, questions, revealed)
            except K3sTokenError as error:
                self.plan = Plan("", refusals=[str(error)])
            if self.plan.refusals or not questions.open:
                return
            for key, (host, step) in questions.open.items():
                try:
                    outcome = self._ask(host, step)
                    replies[key] = Reply(outcome.answer)
                    revealed.update(outcome.passwords)
                except K3sTokenError as error:
                    replies[key] = Reply(problem=str(error))

    def _ask(self, host, step):
        return self._on(host, Wave("", [host], step))

    def _on(self, host, wave):
        passwords = {key: self._passwords[key] for key in wave.needs}
        with tempfile.TemporaryDirectory() as folder:
            machine = machine_of(self.cluster[host], self.command)
            context = StepContext(machine, None, Clock(), TIMEOUTS, passwords, folder, self.plan.run)
            if wave.step.file_to_send:
                shutil.copy(wave.step.file_to_send, context.transferred_file)
            return carry_out_steps(context, [wave.step])
