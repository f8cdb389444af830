"""What the private module `_steps` does, once it has loaded the core. A node has no Ansible code at that point."""

from __future__ import annotations

import os
import signal
import traceback
import typing as t

from ._clock import Clock, Timeouts
from ._errors import K3sTokenError
from ._handlers.step_context import StepContext
from ._node.files_and_commands import Machine
from ._run_commands import run_command
from ._steps.step import Access

Result = dict[str, t.Any]

STEP_OPTIONS: dict[str, dict[str, t.Any]] = {
    "timeout": {"type": "float", "default": 300},
    "settle": {"type": "float", "default": 3},
    "step": {"type": "dict"},
    "passwords": {"type": "dict", "no_log": True},
}
_DEFAULTS = {"root": "/", "service": None, **{name: option.get("default") for name, option in STEP_OPTIONS.items()}}


def answer(request: t.Mapping[str, t.Any], *, check: bool) -> Result:
    """The request has `step`, or `info` with the options of `node_info`."""
    params = {**_DEFAULTS, **request}
    params["root"] = os.path.expanduser(os.path.expandvars(params["root"]))
    try:
        if "info" in params:
            from ._node_info import node_info

            result = node_info(Machine(params["root"], run_command), params["service"], **params["info"])
        else:
            result = run_steps(params, check=check)
    except K3sTokenError as error:
        result = {"failed": True, "msg": str(error)}
    except OSError as error:
        result = {"failed": True, "msg": f"{error}. Fix that, then run again."}
    except Exception:  # Caught only so that the passwords are masked in it.
        result = {"failed": True, "msg": traceback.format_exc()}
    passwords = sorted(filter(None, (params["passwords"] or {}).values()), key=len, reverse=True)
    return t.cast("Result", _masked(result, passwords))


def surroundings(params: t.Mapping[str, t.Any]) -> tuple[Machine, str | None, Clock, Timeouts]:
    signal.signal(signal.SIGHUP, lambda *_: None)  # A step goes on to a safe end when the controller is lost.
    timeouts = Timeouts(float(params["timeout"]), float(params["settle"]))
    return Machine(params["root"], run_command), params["service"], Clock(), timeouts


def run_steps(params: t.Mapping[str, t.Any], *, check: bool) -> Result:
    # Late, since a status or an audit needs no step.
    from ._handlers.step_runner import carry_out_steps, parse_step

    given = params["step"]
    steps = list(map(parse_step, given.get("steps", [{}])))
    if check and not all(step.traits.access is Access.READS for step in steps):
        return {"skipped": True, "msg": "In check mode, a plan is shown and not carried out."}
    context = StepContext(
        *surroundings(params), params["passwords"] or {}, given.get("exchange"), str(given.get("run"))
    )
    return carry_out_steps(context, steps).as_result()


def _masked(value: object, passwords: list[str]) -> object:
    """As AnsibleModule masks the values of a `no_log` option."""
    if isinstance(value, dict):
        return {key: _masked(item, passwords) for key, item in value.items()}
    if isinstance(value, (list, tuple, set, frozenset)):
        return [_masked(item, passwords) for item in value]
    if isinstance(value, str):
        for password in passwords:
            value = value.replace(password, "********")
    return value
