"""An audit's report as a table, JSON or a page."""

from __future__ import annotations

import json

from ..module_utils._audit.ca_checks import ages_line
from ..module_utils._audit.findings import SEVERITIES, Report
from ._templates import render
from ._text_layout import table_lines


def format_report(report: Report, output: str) -> str:
    findings = report["findings"]
    if output == "json":
        return json.dumps(report, indent=2) + "\n"
    ages = ages_line(report["authorities"])
    if output == "html":
        return render("audit.html", **report, severities=SEVERITIES[::-1], ages=ages)
    if not findings:
        return f"No findings.\n{ages}\n"
    rows = [(each["severity"], each["id"], each["host"] or "<cluster>", each["evidence"]) for each in findings]
    fixes = {each["id"]: each["fix"] for each in findings}
    lines = [
        *table_lines([("SEVERITY", "ID", "HOST", "EVIDENCE"), *rows]),
        "",
        *table_lines([("ID", "FIX"), *fixes.items()]),
        "",
        ages,
    ]
    return "\n".join(lines) + "\n"
