"""The only glue to AnsibleModule: shared options, the command runner, errors and the masking of secrets."""

from __future__ import annotations

import threading
import typing as t

from ansible.module_utils.basic import AnsibleModule

from ._errors import K3sTokenError
from ._node.machine import Completed, Machine
from ._node.rewrite import Change
from ._rotation.outcome import Outcome

try:
    from ansible.module_utils.secrets import register_secret
except ImportError:  # Before ansible-core 2.22.
    register_secret = None

Result = dict[str, t.Any]

NODE_OPTIONS: dict[str, dict[str, t.Any]] = {
    "root": {"type": "path", "default": "/"},
    "service": {"type": "str"},
}


def run_module(module: AnsibleModule, work: t.Callable[[AnsibleModule], Result]) -> None:
    try:
        result = work(module)
    except K3sTokenError as error:
        module.fail_json(msg=str(error))
    except OSError as error:
        module.fail_json(msg=f"{error}. Mend that, then run again.")
    else:
        module.exit_json(**result)


def machine_of(module: AnsibleModule) -> Machine:
    def run(argv: t.Sequence[str], timeout: float) -> Completed:
        timers: list[threading.Timer] = []

        def supervise(process: t.Any) -> None:
            timer = threading.Timer(timeout, process.kill)
            timer.daemon = True
            timer.start()
            timers.append(timer)

        try:
            status, stdout, stderr = module.run_command(
                list(argv),
                expand_user_and_vars=False,
                handle_exceptions=False,
                errors="replace",
                before_communicate_callback=supervise,
            )
        except OSError as error:
            return Completed(127, "", str(error))
        finally:
            for timer in timers:
                timer.cancel()
        return Completed(124 if status == -9 else status, stdout, stderr)

    return Machine(module.params["root"], run)


def mask_in_output(secret: str) -> str:
    """For a secret that the module returns. Older cores can hide one only by corrupting it: there, use no_log."""
    if register_secret is not None:
        register_secret(secret)
    return secret


def outcome_result(module: AnsibleModule, outcome: Outcome) -> Result:
    for warning in outcome.warnings:
        module.warn(warning)
    result: Result = {"changed": outcome.changed, "msg": outcome.message, "diff": _diff(outcome.changes)}
    return {**result, "passwords": outcome.passwords} if outcome.passwords else result


def _diff(changes: t.Iterable[Change]) -> list[dict[str, str]]:
    return [
        {
            "before_header": change.path,
            "after_header": change.path,
            "before": f"token {change.before}\n" + ("readable by others\n" if change.tightened else ""),
            "after": f"token {change.after}\n",
        }
        for change in changes
    ]
