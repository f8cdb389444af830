"""The ways to wrap a role under which it could not do its whole job."""

from __future__ import annotations

import typing as t

from ansible import context

from ..module_utils._errors import RefusedError


def refuse_wrapping(task: t.Any, task_vars: t.Mapping[str, t.Any], *, in_batches: bool = False) -> None:
    """From a task that should run on each host. `in_batches` is for a job that needs no host but those of one batch."""
    play, batch = task.get_play(), task_vars["ansible_play_batch"]
    strategy = str(play.strategy).rpartition(".")[2]
    if not strategy.endswith(("linear", "debug")):
        raise _refusal(f"strategy: {strategy}", "its hosts must go through each step together")
    if not in_batches and len(batch) < len(task_vars["ansible_play_hosts"]):
        raise _refusal("serial", "it must see all of the cluster's hosts at once, and restarts them in turn by itself")
    if task.run_once and len(batch) > 1:
        raise _refusal("run_once", "it must run on every host")
    if task.delegate_to:
        raise _refusal("delegate_to", "each host must look at itself")


def refuse_lost_tags(task: t.Any, task_vars: t.Mapping[str, t.Any]) -> None:
    """From a task that runs always. The tags of an include_role do not reach the role's tasks."""
    play, around = task.get_play(), task._parent
    if around.evaluate_tags(play.only_tags, play.skip_tags, task_vars):
        return
    while around is not None:
        if getattr(around, "statically_loaded", True) is False:
            raise RefusedError(
                "With these --tags the role was included, and none of its tasks would run",
                "Use import_role, or give the include `apply: {tags: ...}` too.",
            )
        around = around._parent


def cut_into() -> RefusedError:
    how = "--start-at-task" if context.CLIARGS.get("start_at_task") else "a `when` on an imported playbook"
    return _refusal(how, "its survey or its plan was skipped")


def _refusal(what: str, why: str) -> RefusedError:
    return RefusedError(f"This role does not work with {what}: {why}. Nothing was changed", "Take that away.")
