"""Every step is declared once and has a handler, and the runner holds each to what it declares."""

import dataclasses
import importlib

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock, Timeouts
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import InputError
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.handler_table import HANDLERS
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.step_context import StepContext
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.step_runner import carry_out_steps
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.files_and_commands import Machine
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.shared_steps import SurveyHost
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.step import Step, step_name
from support.frontends import REPO


def declared_steps():
    package = Step.__module__.rpartition(".")[0]
    paths = (REPO / "plugins/module_utils/_steps").glob("*.py")
    modules = [importlib.import_module(f"{package}.{path.stem}") for path in paths]
    return {each for module in modules for each in vars(module).values() if Step in getattr(each, "__bases__", ())}


def test_every_step_has_its_own_traits_name_and_handler():
    steps = declared_steps()

    assert steps == set(HANDLERS)
    assert len({step_name(each) for each in steps}) == len(set(HANDLERS.values())) == len(steps) > 40
    assert not [each for each in steps if "traits" not in vars(each)]


def test_a_step_with_no_handler_is_an_error(tmp_path):
    @dataclasses.dataclass
    class PolishBrass(Step):
        traits = SurveyHost.traits

    with pytest.raises(InputError, match="The step polish-brass has no handler"):
        carry_out_steps(StepContext(Machine(str(tmp_path)), None, Clock(), Timeouts()), [PolishBrass()])
