"""Turn the hosts' surveys into an audit's report."""

from __future__ import annotations

import os
import typing as t

from ansible.module_utils.common.validation import check_type_list

from ..module_utils._audit.findings import Finding, reaches_severity, worded
from ..module_utils._audit.fleet_checks import audit_fleet
from ..module_utils._clock import Clock
from ..module_utils._facts.fleet import Fleet
from ..module_utils._facts.typed_data import parse
from ..module_utils._node.files_and_commands import Machine
from ..module_utils._tokens.durations import parse_duration
from ..plugin_utils._audit_report import format_report
from ..plugin_utils._controller_action import ControllerAction
from ..plugin_utils._registered_results import registered
from ..plugin_utils._user_wording import user_wording


class ActionModule(ControllerAction):
    def act(self, args: dict[str, t.Any], task_vars: dict[str, t.Any]) -> dict[str, t.Any]:
        surveys = registered(task_vars, args["surveys"])
        ignored = check_type_list(args["ignore_nodes"])
        found = [parse(Finding, each) for survey in surveys.values() for each in (survey or {}).get("findings", [])]
        report = audit_fleet(Fleet.of(surveys), found, Clock().now(), parse_duration(str(args["max_age"])), ignored)
        report["findings"] = worded(report["findings"], user_wording(task_vars, self._templar.template))
        if args.get("file"):
            path = os.path.abspath(os.path.expanduser(args["file"]))
            output = {".json": "json", ".html": "html"}.get(os.path.splitext(path)[1], "text")
            Machine().write(path, format_report(report, output).encode(errors="replace"))
        lines = format_report(report, "text").splitlines()
        return {"report": report, "lines": lines, "reaches_threshold": reaches_severity(report, args.get("fail_on"))}
