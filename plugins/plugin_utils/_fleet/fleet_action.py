"""The base of the runner's actions."""

from __future__ import annotations

import contextlib
import functools
import os
import typing as t

from ansible import constants
from ansible.errors import AnsibleConnectionFailure, AnsibleError

from ...module_utils._advised_commands import Wording
from ...module_utils._errors import K3sTokenError
from ...module_utils._steps.step import TRANSFERRED_FILE
from .._core_action import CoreAction
from .._play_checks import cut_into
from .._progress_output import send_event, waiting
from .._user_wording import user_wording
from .all_jobs import JOBS
from .job import Job
from .role_variables import Variables
from .task_list import TaskList
from .write_kubeconfig import write_kubeconfig

Result = dict[str, t.Any]


def has_failed(result: Result) -> bool:
    return bool(result.get("failed") or result.get("unreachable"))


class FleetAction(CoreAction):
    task_vars: dict[str, t.Any]
    sources: t.Mapping[str, str] = {}  # The host that sets each variable of the whole run.

    def run(self, tmp: None = None, task_vars: dict[str, t.Any] | None = None) -> Result:
        super().run(tmp, task_vars)
        self.task_vars = task_vars or {}
        try:
            result = {"changed": False, **self.act(self._task.args)}
        except K3sTokenError as error:
            result = {"failed": True, "msg": str(error)}
        if message := result.get("msg"):
            result["msg"] = self.worded(message) if isinstance(message, list) else self.wording.apply(str(message))
        return result

    def act(self, args: dict[str, t.Any]) -> Result:
        raise NotImplementedError

    @property
    def host(self) -> str:
        return str(self.task_vars["inventory_hostname"])

    @property
    def task_list(self) -> TaskList:
        if "task_list" not in self.task_vars.get("__k3stoken", {}):
            raise cut_into()
        return t.cast("TaskList", self.task_vars["__k3stoken"]["task_list"])

    @functools.cached_property
    def wording(self) -> Wording:
        return user_wording(self.task_vars, self._templar.template)

    def worded(self, lines: t.Iterable[str]) -> list[str]:
        return list(map(self.wording.apply, lines))

    def job(self, host: str | None = None) -> Job:
        """With the variables of the task's own host, or of another."""
        name = str(self.task_vars["__k3stoken_job"])
        if host in (None, self.host):
            own = Variables(name, self.task_vars, self._templar.template)
            own.borrowed = {
                key: self.job(source).variables[key] for key, source in self.sources.items() if key not in own
            }
            return JOBS[name](own, self.task_vars)
        theirs = self.task_vars["hostvars"][host]  # These come templated.
        return JOBS[name](Variables(name, theirs, lambda value: value), theirs)

    def watched(
        self, host: str, awaited: str, action: t.Callable[[], Result], task: int | None = None, *, last: bool = False
    ) -> Result:
        send_event({"event": "began", "task": task, "host": host, "awaited": awaited})
        with waiting(f"{host} {awaited}"):
            result = action()
        failed, message = has_failed(result), self.wording.apply(str(result.get("msg") or ""))
        send_event({"event": "ended", "task": task, "host": host, "failed": failed, "message": message, "last": last})
        return result

    def run_steps(
        self,
        job: Job,
        run: str,
        steps: list[dict[str, t.Any]],
        passwords: t.Mapping[str, str] | None = None,
        *,
        last: bool = False,
    ) -> Result:
        """A failure of any kind comes back as a result. `last` says that the host needs the core no more."""
        given = job.variables
        try:
            args = {
                name: value for name in ("root", "service", "timeout", "settle") if (value := given[name]) is not None
            }
            args.update(step={"run": run, "steps": steps}, **({"passwords": passwords} if passwords else {}))
            result = self._run_with_transfer(args, steps[0], keep=not last and not self._task.check_mode)
        except AnsibleConnectionFailure as error:
            return {"unreachable": True, "msg": str(error)}
        except (AnsibleError, K3sTokenError) as error:
            return {"failed": True, "msg": str(error)}
        finally:
            with contextlib.suppress(AnsibleError):
                self._remove_tmp_path(self._connection._shell.tmpdir)
        if result.get("failed") and result.get("module_stderr"):
            result["msg"] = f"{result.get('msg')}\n{result['module_stderr'].strip()[-1000:]}"
        return result

    def _run_with_transfer(self, args: dict[str, t.Any], step: dict[str, t.Any], *, keep: bool) -> Result:
        """A file goes through the task's private folder on the host, in either direction."""
        upload, downloads = step.get("file_to_send"), step.get("returns_file")
        if not upload and not downloads:
            return self.run_core(args, self.task_vars, keep=keep)
        folder = args["step"]["exchange"] = self._make_tmp_path()
        if upload:
            self._transfer_file(upload, f"{folder}/{TRANSFERRED_FILE}")
        result = self.run_core(args, self.task_vars, keep=keep)
        if "destination" in step and not has_failed(result):
            fetched = os.path.join(constants.DEFAULT_LOCAL_TMP, "kubeconfig")
            self._connection.fetch_file(f"{folder}/{TRANSFERRED_FILE}", fetched)
            result["changed"], result["notes"] = write_kubeconfig(fetched, step["destination"])
        elif downloads and "answer" in result:
            name = os.path.basename(result["answer"])
            self._connection.fetch_file(f"{folder}/{TRANSFERRED_FILE}", os.path.join(constants.DEFAULT_LOCAL_TMP, name))
        return result
