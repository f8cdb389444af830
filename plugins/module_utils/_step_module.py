"""The option `step`, through which the collection's roles run a plan on a node."""

from __future__ import annotations

import signal

from ansible.module_utils.basic import AnsibleModule

from ._clock import Clock, Patience
from ._facts.steps import LOOKING, parse_step
from ._module import Commands, Options, Result
from ._node.machine import Machine
from ._steps.run import Steps

STEP_OPTIONS: Options = {
    "timeout": {"type": "float", "default": 300},
    "settle": {"type": "float", "default": 3},
    "step": {"type": "dict"},
    "passwords": {"type": "dict", "no_log": True},
}


def surroundings(module: AnsibleModule) -> tuple[Machine, str | None, Clock, Patience]:
    signal.signal(signal.SIGHUP, lambda *_: None)  # A step goes on to a safe end when the controller is lost.
    params = module.params
    patience = Patience(params["timeout"], params["settle"])
    return Machine(params["root"], Commands(module).run), params["service"], Clock(), patience


def run_steps(module: AnsibleModule) -> Result:
    given = module.params["step"]
    steps = list(map(parse_step, given.get("steps", [{}])))
    if module.check_mode and not all(isinstance(step, LOOKING) for step in steps):
        return {"skipped": True, "msg": "In check mode, a plan is shown and not carried out."}
    runner = Steps(*surroundings(module), module.params["passwords"] or {}, given.get("exchange"))
    return runner.run(str(given.get("run")), steps).as_result()
