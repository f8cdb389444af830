"""What crosses between node and controller is checked on arrival."""

import json

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import InputError
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.step_runner import parse_step
from support import join_model
from support.cluster_model import Model


@pytest.mark.parametrize(
    "plan", [Model().plan(), join_model.plan(), join_model.plan(role="server", known="gone", replace=True)]
)
def test_every_planned_step_arrives_as_it_left(plan):
    steps = [wave.step for wave in plan.waves + plan.cleanup]

    assert len(steps) > 3
    assert [parse_step(json.loads(json.dumps(step.as_data()))) for step in steps] == steps


@pytest.mark.parametrize(
    ("data", "named"),
    [
        ({"step": "dance"}, "no such step"),
        ({"step": "update-agent-token", "token": "t", "stale": []}, "no UpdateAgentToken: see restart"),
        (
            {"step": "update-agent-token", "token": "t", "stale": "s3cret", "restart": True},
            "no UpdateAgentToken: see stale",
        ),
    ],
)
def test_a_step_of_another_form_is_refused_by_field_and_not_by_value(data, named):
    with pytest.raises(InputError, match=named) as caught:
        parse_step(data)

    assert "s3cret" not in str(caught.value)


def test_so_is_a_survey():
    surveys = Model().surveys()
    surveys["s1"]["control"]["passwd"]["node"] = 5

    with pytest.raises(InputError, match=r"no Facts: see control\.passwd\.node"):
        Fleet.of(surveys)
