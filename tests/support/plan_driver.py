"""Carry out a plan on folder hosts as the role does, but without Ansible, so that a test can step in anywhere."""

import contextlib
import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock, Timeouts
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.step_context import StepContext
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.step_runner import carry_out_steps
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.survey import survey
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.files_and_commands import Machine
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.find_k3s_service import discover
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.encryption.plan_key_rotation import (
    plan_key_rotation,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.plan import Wave
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.renew.plan_renewal import RenewRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.shared.fleet_request import FleetRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.prepare_renewal import prepare_renewal
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.prepare_rotate import RotateOptions, prepare_rotate
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.run_owner import RunOwner
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.shared_steps import FetchServerTokens

TIMEOUTS = Timeouts(timeout=60, settle=0.5)


class Killed(BaseException):
    """The controller dies: nothing is cleaned up, and the lock stays."""


def machine_of(host, watch=lambda host, argv: None):
    def run(argv, timeout):
        watch(host, argv)
        done = subprocess.run(argv, env=host.env, capture_output=True, text=True, timeout=timeout, check=False)
        return done.returncode, done.stdout, done.stderr

    return Machine(str(host.root), run)


def member_is_up(server):
    if "disable-etcd" in server.read(server.config_file):
        return True
    port = (
        server.read(f"{server.server_dir}/db/etcd/config").split("listen-peer-urls: ")[1].split()[0].rpartition(":")[2]
    )
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", int(port)), 1):
        return True
    return False


def _restarts_alone(step):
    return hasattr(step, "options") and not step.options.together


class Driver:
    step = None  # The step under way.
    _has_restarted = False

    def __init__(self, cluster, *, take_over=None, **request):
        self.cluster = cluster
        self.outcomes = []
        self.second_members_taken_down = []
        with ThreadPoolExecutor() as pool:
            surveys = pool.map(lambda host: survey(discover(machine_of(host)), Clock()), cluster.hosts)
            self.fleet = Fleet.of({host.name: facts for host, facts in zip(cluster.hosts, surveys, strict=True)})
        self.plan, self._passwords = self.prepare(RunOwner(Clock(), os.getpid(), take_over), **request)

    def prepare(self, owner, new_token=None, **request):
        return prepare_rotate(self.fleet, RotateOptions(FleetRequest(**request), new_token), owner)

    def command(self, host, argv):
        """Called before each command that a step runs on a host. A test may replace it."""

    def run(self, before=lambda number, wave: None):
        """`before` is called ahead of each wave, and once more at the end."""
        assert not self.plan.refusals
        for host, tokens in self.plan.holders.items():
            self._passwords.update(self._on(host, Wave("", [host], FetchServerTokens(tokens))).passwords)
        try:
            for number, wave in enumerate([*self.plan.waves, None]):
                before(number, wave)
                self._wave(wave)
        except K3sTokenError:
            self._clean_up()
            raise
        self._clean_up()
        assert not self.second_members_taken_down
        return self

    @property
    def said(self):
        return " ".join(text for outcome in self.outcomes for text in (outcome.message, *outcome.warnings))

    def _clean_up(self):
        for wave in self.plan.cleanup:
            self._wave(wave)

    def _wave(self, wave=None):
        if wave:
            self.step, self._has_restarted = wave.step, False
            with ThreadPoolExecutor() as pool:
                self.outcomes += pool.map(lambda host: self._on(host, wave), wave.hosts)

    def _on(self, host, wave):
        passwords = {key: self._passwords[key] for key in wave.needs}
        machine = machine_of(self.cluster[host], self._watch)
        return carry_out_steps(StepContext(machine, None, Clock(), TIMEOUTS, passwords, run=self.plan.run), [wave.step])

    def _watch(self, host, argv):
        """The first restart of a step counts: later ones are of a server that has not come up."""
        self.command(host, argv)
        if argv[1] == "restart" and host.role == "server" and self.cluster.datastore == "etcd":
            serving = not self._has_restarted and _restarts_alone(self.step) and host.is_active()
            self._has_restarted = True
            if serving and not all(member_is_up(server) for server in self.cluster.servers):
                self.second_members_taken_down.append(host.name)


class RenewDriver(Driver):
    def prepare(self, owner, **request):
        return prepare_renewal(self.fleet, RenewRequest(FleetRequest(), **request), owner)


class KeyRotationDriver(Driver):
    def prepare(self, owner):
        return plan_key_rotation(self.fleet, FleetRequest(), owner.begin(self.fleet.locks.values())), {}


def kill_at(first, moment):
    """Before the wave of that number, or at (step, verb, how-manieth such command). Returns the commands seen."""
    seen = []

    def before(number, wave):
        if number == moment:
            raise Killed
        first.command = lambda host, argv: within(wave.step.name, argv[1])

    def within(*now):
        seen.append(now)
        if (*now, seen.count(now)) == moment:
            raise Killed

    with pytest.raises(Killed):
        first.run(before)
    return seen
